"""The marginalised transition random effects model of Asar and Ilk."""

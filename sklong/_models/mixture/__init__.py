"""The logit-normal mixture of binomials."""

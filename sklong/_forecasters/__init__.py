"""Estimators that give any scikit-learn estimator conditional forecasts."""

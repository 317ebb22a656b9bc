"""Dealing supervision into folds, and scoring what each fold holds out."""

"""The scikit-learn estimators. Pickles name `api.classifier`, so RobustClassifier stays there."""

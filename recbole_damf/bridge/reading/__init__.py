"""From a dataset's folder to the rows, features and titles of RecBole's `Dataset`."""

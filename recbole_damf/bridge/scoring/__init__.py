"""From a model and a loader to scores, by our metrics and RecBole's."""

"""From RecBole's config to our settings."""

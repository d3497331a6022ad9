"""The only place that imports RecBole: compatibility, registration and adapters."""

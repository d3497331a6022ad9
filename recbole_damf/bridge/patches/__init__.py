"""What mends RecBole, or hooks into it."""

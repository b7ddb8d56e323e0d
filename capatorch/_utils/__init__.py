"""Small tools that the whole package shares. Nothing here is public."""

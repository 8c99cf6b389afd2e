"""What builds the manual: the gallery's page, and the hooks of the site."""

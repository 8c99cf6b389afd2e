"""Linear equations that are solved piece by piece, with constants from linear conditions."""

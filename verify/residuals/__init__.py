"""A solution put into the equation that the model's text gives."""

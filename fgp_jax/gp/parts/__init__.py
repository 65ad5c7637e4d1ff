"""What a model is made of. Nothing here sees data or searches."""

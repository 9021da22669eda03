"""The model in the forms that other libraries expect."""

"""Scripts to run and copy. Start them from the checkout: python -m workflows.NAME."""

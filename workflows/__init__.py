"""Scripts to run and copy. Start them from the checkout: python -m workflows.NAME.

What several of them share is in the folders below.
"""

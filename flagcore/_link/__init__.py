"""The data link: coded packets over a continuous Flag, which is their pilot."""

"""What every package uses: checks of arguments, files, options, records and units."""

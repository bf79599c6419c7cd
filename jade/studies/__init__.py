"""The studies behind the command line. Each returns a `Report`; none is public."""

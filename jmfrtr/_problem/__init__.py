"""From a checked call to a `Problem`: f, its derivatives and its bounds, on flat vectors."""

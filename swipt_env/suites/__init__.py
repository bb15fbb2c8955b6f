"""The frozen tasks of the two benchmark suites."""

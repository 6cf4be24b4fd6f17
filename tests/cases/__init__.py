"""Problems from public reports, which the tests and the benchmarks share."""

//! Tests that need more than the command line shows.

//! MR-MUB erasure codes.

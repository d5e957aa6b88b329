//! What a [`Pool`](super::Pool) says and does about the share of the data that each disk bears.

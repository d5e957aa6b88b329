//! `mubfs quota`.

use clap::Args;

use crate::cli::access::PoolArguments;
use crate::common::failure::{Exit, Result};
use crate::control::quota_requests::QuotaRequest;
use crate::control::requests::Request;

/// Limit the space of a user or a directory
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    pool: PoolArguments,
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    let request = Request::Quota(QuotaRequest::List);
    (arguments.pool.ask(request, &mut |_| true)).map(|_| Exit::Done)
}

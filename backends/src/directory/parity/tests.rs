//! A parity run at the limit of what is read back.

use super::writer::{MAX_LIST_BYTES, ParityWriter, RECORD_BYTES, RunRecord};
use crate::directory::tests::empty_backend;
use crate::{Allocation, BackendError, Column, StripeId, StripeRef, TxnId, Update};

#[test]
fn a_batch_with_more_records_than_a_reader_takes_is_refused_as_on_a_full_disk() {
    let (_directory, backend) = empty_backend();
    let (id, allocation) = (StripeId(0), Allocation(1));
    let update = Update {
        stripe: StripeRef { id, allocation },
        owner: Column(1),
        mask: 0,
    };
    let write = |records: u64| {
        let mut writer = ParityWriter::create(&backend.runs, 99, &|| false)?;
        for txn in (0..records).map(TxnId) {
            writer.push(
                RunRecord {
                    txn,
                    update,
                    crc: 0,
                },
                &[],
            )?;
        }
        writer.finish(TxnId(records)).map(drop)
    };
    let most = MAX_LIST_BYTES / RECORD_BYTES as u64;
    assert_eq!(
        [most, most + 1].map(write),
        [Ok(()), Err(BackendError::Full)]
    );
}

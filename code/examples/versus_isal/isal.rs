//! Reed-Solomon at 4+2 from ISA-L, as its own examples use it.

use std::ffi::c_int;

#[link(name = "isal")]
unsafe extern "C" {
    fn gf_gen_cauchy1_matrix(matrix: *mut u8, rows: c_int, k: c_int);
    fn gf_invert_matrix(matrix: *mut u8, inverse: *mut u8, size: c_int) -> c_int;
    fn ec_init_tables(k: c_int, rows: c_int, matrix: *const u8, tables: *mut u8);
    fn ec_encode_data(
        length: c_int,
        k: c_int,
        rows: c_int,
        tables: *const u8,
        sources: *const *const u8,
        targets: *const *mut u8,
    );
    fn ec_encode_data_update(
        length: c_int,
        k: c_int,
        rows: c_int,
        source_index: c_int,
        tables: *const u8,
        source: *const u8,
        targets: *const *mut u8,
    );
}

/// A 2 x 4 matrix, expanded for ISA-L's kernels.
pub struct Tables([u8; 2 * 4 * 32]);

fn generator() -> [u8; 6 * 4] {
    let mut matrix = [0; 6 * 4];
    // SAFETY: the matrix has 6 rows of 4.
    unsafe { gf_gen_cauchy1_matrix(matrix.as_mut_ptr(), 6, 4) };
    matrix
}

impl Tables {
    fn new(rows: &[u8]) -> Tables {
        assert_eq!(rows.len(), 2 * 4);
        let mut tables = [0; 2 * 4 * 32];
        // SAFETY: there are 2 rows of 4, and 32 bytes of table for each entry.
        unsafe { ec_init_tables(4, 2, rows.as_ptr(), tables.as_mut_ptr()) };
        Tables(tables)
    }

    /// From the four data blocks to the two parities.
    pub fn encoder() -> Tables {
        Tables::new(&generator()[4 * 4..])
    }

    /// From the last two data blocks and the parities to the first two data blocks.
    pub fn decoder() -> Tables {
        let mut inverse = [0; 4 * 4];
        // SAFETY: both matrices have 4 rows of 4.
        let status =
            unsafe { gf_invert_matrix(generator()[2 * 4..].as_mut_ptr(), inverse.as_mut_ptr(), 4) };
        assert_eq!(status, 0);
        Tables::new(&inverse[..2 * 4])
    }

    pub fn apply(&self, sources: [&[u8]; 4], targets: [&mut [u8]; 2]) {
        let length = sources[0].len();
        assert!(sources.iter().all(|source| source.len() == length));
        assert!(targets.iter().all(|target| target.len() == length));
        let (sources, targets) = (sources.map(<[u8]>::as_ptr), targets.map(<[u8]>::as_mut_ptr));
        // SAFETY: all six buffers have this length.
        unsafe {
            ec_encode_data(
                length as c_int,
                4,
                2,
                self.0.as_ptr(),
                sources.as_ptr(),
                targets.as_ptr(),
            )
        };
    }

    /// Adds the difference of data block `index` to both parities.
    pub fn update(&self, index: usize, difference: &[u8], targets: [&mut [u8]; 2]) {
        assert!(
            index < 4
                && targets
                    .iter()
                    .all(|target| target.len() == difference.len())
        );
        let (length, targets) = (difference.len() as c_int, targets.map(<[u8]>::as_mut_ptr));
        // SAFETY: all three buffers have this length, and the tables have such a column.
        unsafe {
            ec_encode_data_update(
                length,
                4,
                2,
                index as c_int,
                self.0.as_ptr(),
                difference.as_ptr(),
                targets.as_ptr(),
            )
        };
    }
}

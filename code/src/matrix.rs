//! Small dense matrices over GF(2^8): coefficients only, never the user's bytes.

use crate::field::{divide, multiply};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Matrix {
    rows: Vec<Vec<u8>>,
}

impl Matrix {
    pub fn from_fn(height: usize, width: usize, entry: impl Fn(usize, usize) -> u8) -> Matrix {
        let row = |row| (0..width).map(|column| entry(row, column)).collect();
        Matrix {
            rows: (0..height).map(row).collect(),
        }
    }

    /// A Cauchy matrix scaled to have ones in its first row and column. Every square submatrix
    /// is invertible, which is what makes it MDS beside an identity.
    pub fn cauchy(height: usize, width: usize) -> Matrix {
        assert!(height + width <= 256, "GF(2^8) has too few elements");
        let gap = |row: usize, column: usize| (row ^ (height + column)) as u8;
        Matrix::from_fn(height, width, |row, column| {
            divide(
                multiply(gap(row, 0), gap(0, column)),
                multiply(gap(row, column), gap(0, 0)),
            )
        })
    }

    /// The generator of a systematic MDS code: an identity above a Cauchy matrix.
    pub fn systematic(height: usize, width: usize) -> Matrix {
        let mut matrix = Matrix::from_fn(width, width, |row, column| u8::from(row == column));
        matrix
            .rows
            .extend(Matrix::cauchy(height - width, width).rows);
        matrix
    }

    pub fn rows(&self) -> &[Vec<u8>] {
        &self.rows
    }

    pub fn at(&self, row: usize, column: usize) -> u8 {
        self.rows[row][column]
    }

    /// The inverse of a square matrix, which the caller knows to have one.
    pub fn inverse(&self) -> Matrix {
        let size = self.rows.len();
        let mut rows = Matrix::from_fn(size, 2 * size, |row, column| {
            *self.rows[row]
                .get(column)
                .unwrap_or(&u8::from(column == size + row))
        })
        .rows;
        for column in 0..size {
            let found = (column..size).find(|&row| rows[row][column] != 0);
            rows.swap(
                column,
                found.expect("a submatrix of an MDS code is invertible"),
            );
            let lead = rows[column][column];
            let pivot: Vec<u8> = rows[column]
                .iter()
                .map(|&entry| divide(entry, lead))
                .collect();
            for row in rows.iter_mut().filter(|row| row[column] != 0) {
                let factor = row[column];
                for (entry, &above) in row.iter_mut().zip(&pivot) {
                    *entry ^= multiply(factor, above);
                }
            }
            rows[column] = pivot;
        }
        Matrix::from_fn(size, size, |row, column| rows[row][size + column])
    }
}

//! Small dense matrices over GF(2^8): coefficients only, never the user's bytes.

use crate::field::{divide, multiply};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Matrix {
    rows: Vec<Vec<u8>>,
    width: usize,
}

impl Matrix {
    pub fn from_fn(height: usize, width: usize, entry: impl Fn(usize, usize) -> u8) -> Matrix {
        let row = |row| (0..width).map(|column| entry(row, column)).collect();
        Matrix {
            rows: (0..height).map(row).collect(),
            width,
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
        let parity = Matrix::cauchy(height - width, width);
        Matrix::stacked([Matrix::identity(width), parity].iter())
    }

    fn identity(size: usize) -> Matrix {
        Matrix::from_fn(size, size, |row, column| u8::from(row == column))
    }

    /// Matrices of one height, from left to right.
    pub fn beside<'a>(parts: impl Iterator<Item = &'a Matrix>) -> Matrix {
        let mut whole = Matrix::default();
        for part in parts {
            whole.rows.resize(part.rows.len(), Vec::new());
            whole
                .rows
                .iter_mut()
                .zip(&part.rows)
                .for_each(|(row, more)| row.extend(more));
            whole.width += part.width;
        }
        whole
    }

    /// Matrices of one width, from top to bottom.
    pub fn stacked<'a>(parts: impl Iterator<Item = &'a Matrix>) -> Matrix {
        let mut whole = Matrix::default();
        for part in parts {
            whole.rows.extend_from_slice(&part.rows);
            whole.width = part.width;
        }
        whole
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn rows(&self) -> &[Vec<u8>] {
        &self.rows
    }

    pub fn at(&self, row: usize, column: usize) -> u8 {
        self.rows[row][column]
    }

    /// The matrix that undoes this one, whose columns the caller knows to be independent.
    pub fn left_inverse(&self) -> Matrix {
        let (height, width) = (self.rows.len(), self.width);
        let mut rows = Matrix::beside([self, &Matrix::identity(height)].into_iter()).rows;
        for column in 0..width {
            let found = (column..height).find(|&row| rows[row][column] != 0);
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
        Matrix::from_fn(width, height, |row, column| rows[row][width + column])
    }
}

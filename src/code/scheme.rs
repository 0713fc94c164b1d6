//! The matrices of a code, over any field.

use crate::field::{Field, Gf256, Matrix};

/// G = (G_D; G_S) and B. Every constructor gives G·Bᵀ = (I; 0).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scheme<F = Gf256> {
    pub g: Matrix<F>,
    pub b: Matrix<F>,
}

impl<F: Field> Scheme<F> {
    /// The step that all constructions share: G_D = M·G_D′ with M = (G_D′·Bᵀ)⁻¹. `None` if `b` is
    /// not a valid access structure for these rows.
    pub fn new(data_rows: &Matrix<F>, g_s: &Matrix<F>, b: Matrix<F>) -> Option<Self> {
        let m = data_rows.times(&b.transpose()).inverse()?;
        Some(Self { g: m.times(data_rows).stack(g_s), b }).filter(Self::recovers)
    }

    /// The same from the parity checks of the code, `h`, and the access structure, which together
    /// are the parity checks of G_S.
    pub fn from_checks(h: &Matrix<F>, b: Matrix<F>) -> Option<Self> {
        let g_s = h.stack(&b).dual();
        let (data_rows, _) = h.dual().modulo(&g_s).echelon();
        Self::new(&data_rows, &g_s, b)
    }

    pub fn n(&self) -> usize {
        self.g.width()
    }

    pub fn k_d(&self) -> usize {
        self.b.height()
    }

    pub fn k_s(&self) -> usize {
        self.g.height() - self.k_d()
    }

    pub fn g_s(&self) -> Matrix<F> {
        self.g.select_rows(self.k_d()..self.g.height())
    }

    /// The weight of B's heaviest row.
    pub fn r(&self) -> usize {
        self.b.rows().map(weight).max().unwrap_or(0)
    }

    /// Whether G·Bᵀ = (I; 0).
    pub fn recovers(&self) -> bool {
        self.g.times(&self.b.transpose()) == Matrix::identity(self.g.height(), self.k_d())
    }

    /// An equivalent scheme with more zeros and ones, which the kernel need not multiply.
    ///
    /// Scaling a column of G, and the same of B inversely, keeps every rank and every support.
    /// Adding rows of G_S to any row only renames Z, which stays uniform.
    pub fn thinned(&self) -> Self {
        let scales: Vec<u8> = (0..self.n())
            .map(|column| self.b.rows().map(|row| row[column]).find(|&entry| entry != 0))
            .map(|first| first.unwrap_or(1))
            .collect();
        let scale = |matrix: &Matrix<F>, scales: &[u8]| {
            Matrix::<F>::from_fn(matrix.height(), matrix.width(), |row, column| {
                F::multiply(matrix[(row, column)], scales[column])
            })
        };
        let inverses: Vec<u8> = scales.iter().map(|&scale| F::invert(scale)).collect();
        let (g_s, _) = scale(&self.g_s(), &scales).echelon();
        let g_d = scale(&self.g.select_rows(0..self.k_d()), &scales).modulo(&g_s);
        Self { g: g_d.stack(&g_s), b: scale(&self.b, &inverses) }
    }
}

pub fn weight(word: &[u8]) -> usize {
    word.iter().filter(|&&entry| entry != 0).count()
}

/// The places where `word`, of at most 64 entries, is not zero.
pub fn support(word: &[u8]) -> u64 {
    word.iter().rev().fold(0, |mask, &entry| mask << 1 | u64::from(entry != 0))
}

/// The members of a set, smallest first.
pub fn members(set: u64) -> impl Iterator<Item = usize> {
    (0..64).filter(move |member| set >> member & 1 == 1)
}

/// The set of all of `n` columns, for 1 ≤ n ≤ 64.
pub fn all_of(n: usize) -> u64 {
    u64::MAX >> (64 - n)
}

/// Matrices, and what their family claims for them.
pub struct Built {
    pub scheme: Scheme,
    pub t: usize,
    pub d: usize,
}

//! What a set of columns determines, and how to compute it.

use super::binary::BinaryBasis;
use super::definition::Code;
use super::scheme::{members, support};
use crate::field::{Kernel, Matrix};

/// Something to compute from the shares of a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Target {
    /// A data block, below k_D.
    Block(usize),
    /// The share of a column, below n.
    Column(usize),
}

/// `kernel` maps the shares of `columns` to the targets, both in order.
#[derive(Clone, Debug)]
pub(crate) struct Recipe {
    pub columns: Vec<usize>,
    pub kernel: Kernel,
}

impl Code {
    /// Takes columns in the given order until they span the targets, and leaves out those that
    /// then play no part. `None` if all of them together do not span the targets.
    pub(crate) fn recipe(&self, targets: &[Target], order: &[usize]) -> Option<Recipe> {
        let g = &self.scheme().g;
        let wanted =
            Matrix::from_fn(g.height(), targets.len(), |row, index| match targets[index] {
                Target::Block(block) => u8::from(row == block),
                Target::Column(column) => g[(row, column)],
            });
        let solution = g.select_columns(order).solve(&wanted)?;
        let used: Vec<usize> =
            (0..order.len()).filter(|&index| solution.row(index).iter().any(|&x| x != 0)).collect();
        Some(Recipe {
            columns: used.iter().map(|&index| order[index]).collect(),
            kernel: Kernel::new(&solution.transpose().select_columns(&used)),
        })
    }

    /// How many of the k_D dimensions of the data these columns reveal: the rank of G on them, less
    /// that of G_S.
    pub(super) fn revealed(&self, columns: u64) -> usize {
        let g = &self.scheme().g;
        if g.is_binary() {
            let rows: Vec<u64> = g.rows().map(|row| support(row) & columns).collect();
            let rank = |rows: &[u64]| rows.iter().copied().collect::<BinaryBasis>().dimension();
            return rank(&rows) - rank(&rows[self.k_d()..]);
        }
        let seen = g.select_columns(&members(columns).collect::<Vec<_>>());
        seen.rank() - seen.select_rows(self.k_d()..g.height()).rank()
    }
}

//! Derives a code's guarantees from its matrices, without trusting what its family claims.

use super::definition::Code;
use super::distance::{self, Proof, minimum_distance};
use super::error::Error;
use super::parameters::{Family, NODES};
use super::scheme::{Scheme, members, weight};
use crate::field::{Field, Matrix};

/// What [`Code::audit`] has proved. That it exists also means that G·Bᵀ = (I; 0).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Audit {
    /// The dual distance of G_S, less one.
    pub t: usize,
    /// How t was established.
    pub t_proof: Proof,
    /// The minimum distance of the code that G generates.
    pub d: usize,
    /// How d was established.
    pub d_proof: Proof,
    /// The weight of B's heaviest row.
    pub r: usize,
    /// For each node, how many blocks of a stripe are read from it: the column weights of B.
    pub column_weights: Vec<usize>,
    /// Whether every column weight is the floor or the ceiling of their mean.
    pub balanced: bool,
}

/// What some nodes together learn about one stripe.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Exposure {
    /// How many independent combinations of the k_D blocks they can compute. 0 is perfect secrecy.
    pub dimensions: usize,
    /// The blocks that they can read outright.
    pub blocks: Vec<usize>,
}

impl Audit {
    pub(super) fn of<F: Field>(scheme: &Scheme<F>) -> Result<Self, Error> {
        if !scheme.recovers() {
            return Err(Error::AuditFailed("B does not recover the data from G".into()));
        }
        if scheme.g.rank() < scheme.g.height() {
            return Err(Error::AuditFailed("the rows of G are not independent".into()));
        }
        let (dual_distance, t_proof) = minimum_distance(&scheme.g_s().dual())?;
        let (d, d_proof) = minimum_distance(&scheme.g)?;
        let column_weights: Vec<usize> = scheme.b.transpose().rows().map(weight).collect();
        let total = column_weights.iter().sum::<usize>();
        let n = scheme.n();
        let balanced = column_weights.iter().all(|it| (total / n..=total.div_ceil(n)).contains(it));
        let t = dual_distance - 1;
        let r = scheme.r();
        Ok(Self { t, t_proof, d, d_proof, r, column_weights, balanced })
    }
}

impl Code {
    /// Proves t, d, r and the balance from the matrices alone.
    ///
    /// ```
    /// use secfs::code::{Code, Family, Proof};
    ///
    /// let audit = Code::new(Family::ReedMuller, 16, 3, 3)?.audit()?;
    /// assert_eq!((audit.t, audit.r, audit.d), (3, 4, 4));
    /// assert_eq!(audit.d_proof, Proof::ReedMuller);
    /// # Ok::<(), secfs::code::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::AuditFailed`] if the matrices do not give what the code states, and
    /// [`Error::Undecided`] if they fit no certificate and are too large to enumerate.
    pub fn audit(&self) -> Result<Audit, Error> {
        let audit = Audit::of(self.scheme())?;
        for (name, stated, derived) in
            [("t", self.t(), audit.t), ("d", self.d(), audit.d), ("r", self.r(), audit.r)]
        {
            if stated != derived {
                let flaw = format!("it states {name} = {stated}, but its matrices give {derived}");
                return Err(Error::AuditFailed(flaw));
            }
        }
        let family = self.family();
        if !audit.balanced && matches!(family, Family::Grs | Family::GrsWide | Family::Cyclic) {
            return Err(Error::AuditFailed(format!("B is not balanced, as {family} promises")));
        }
        Ok(audit)
    }

    /// What the holders of these shares of a stripe learn together.
    ///
    /// ```
    /// use secfs::code::{Code, Family};
    ///
    /// let code = Code::new(Family::Grs, 6, 2, 2)?;
    /// assert_eq!(code.exposure(&[1, 4])?.dimensions, 0);
    /// assert_eq!(code.exposure(&[0, 1, 2])?.blocks, [0]);
    /// # Ok::<(), secfs::code::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::OutOfRange`] for a node that is not below n.
    pub fn exposure(&self, nodes: &[usize]) -> Result<Exposure, Error> {
        if let Some(&node) = nodes.iter().find(|&&node| node >= self.n()) {
            return Err(Error::OutOfRange(node));
        }
        Ok(self.exposure_of(nodes.iter().fold(0, |set, node| set | 1 << node)))
    }

    pub(crate) fn exposure_of(&self, columns: u64) -> Exposure {
        let g = &self.scheme().g;
        let seen = g.select_columns(&members(columns).collect::<Vec<_>>()).transpose();
        let unexplained = Matrix::identity(self.k_d(), g.height()).modulo(&seen);
        let blocks = (0..self.k_d()).filter(|&block| weight(unexplained.row(block)) == 0).collect();
        Exposure { dimensions: self.revealed(columns), blocks }
    }

    /// Whether `b` could serve as this code's B: G_S·Bᵀ = 0, and G_D·Bᵀ is invertible.
    ///
    /// ```
    /// use secfs::code::{Code, Family};
    ///
    /// let code = Code::new(Family::Grs, 6, 2, 2)?;
    /// let b = code.access_structure();
    /// assert!(code.is_access_structure(&[&b[1], &b[0]]));
    /// assert!(!code.is_access_structure(&[&b[0], &b[0]]));
    /// # Ok::<(), secfs::code::Error>(())
    /// ```
    pub fn is_access_structure(&self, b: &[impl AsRef<[u8]>]) -> bool {
        let Some(b) = matrix_of(b).filter(|b| b.width() == self.n()) else { return false };
        let g_d = self.scheme().g.select_rows(0..self.k_d());
        Scheme::new(&g_d, &self.scheme().g_s(), b).is_some()
    }
}

/// Whether the rows span an MDS code over GF(2^8). A code has r = t + 1 at the full capacity exactly
/// when it has an MDS subcode of dimension t.
///
/// ```
/// use secfs::code::{Code, Family, is_mds};
///
/// let code = Code::new(Family::Grs, 9, 3, 2)?;
/// assert!(is_mds(&code.generator()[code.k_d()..])?);
/// assert!(!is_mds(&[[1, 1, 0, 0], [0, 0, 1, 1]])?);
/// # Ok::<(), secfs::code::Error>(())
/// ```
///
/// # Errors
/// [`Error::Malformed`] unless the rows have one length from 2 to 64 and are not all zero, and
/// [`Error::Undecided`] for a large code that is not a Reed–Solomon code and not plainly no MDS code.
pub fn is_mds(rows: &[impl AsRef<[u8]>]) -> Result<bool, Error> {
    let matrix = matrix_of(rows).filter(|matrix| weight(matrix.entries()) > 0);
    let shape = "the rows must have one length from 2 to 64, and not all be zero";
    Ok(distance::is_mds(&matrix.ok_or(Error::Malformed(shape))?)?)
}

fn matrix_of(rows: &[impl AsRef<[u8]>]) -> Option<Matrix> {
    let width = rows.first()?.as_ref().len();
    (NODES.contains(&width) && rows.iter().all(|row| row.as_ref().len() == width))
        .then(|| Matrix::from_fn(rows.len(), width, |row, column| rows[row].as_ref()[column]))
}

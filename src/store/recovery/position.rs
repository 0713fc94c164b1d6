//! How much of the checkpoint and the journal a state holds. No I/O.

use crate::shares::{Kind, LayoutId, Object, ObjectId};
use crate::store::format::{Link, Root};

pub struct Position {
    /// The links of the state's chain, and then that of its commit.
    links: Vec<Link>,
    commit: ObjectId,
    layout: LayoutId,
}

fn checkpoint(links: &[Link]) -> impl Iterator<Item = &Link> {
    links.iter().filter(|link| link.id.kind == Kind::Checkpoint)
}

fn bytes(links: &[Link]) -> u64 {
    links.iter().fold(0, |sum, link| sum.saturating_add(link.len))
}

impl Position {
    pub fn at(commit: &Object, root: &Root) -> Self {
        let mut links = root.chain.clone();
        links.push(root.link(commit));
        Self { links, commit: commit.id, layout: root.layout }
    }

    pub fn commit(&self) -> ObjectId {
        self.commit
    }

    pub fn chain(&self) -> impl Iterator<Item = ObjectId> {
        self.links.iter().map(|link| link.id)
    }

    /// Whether the entries of this commit's state start with all of ours.
    pub fn leads_to(&self, commit: ObjectId, root: &Root) -> bool {
        commit.epoch == self.commit.epoch
            && root.layout == self.layout
            && checkpoint(&root.chain).eq(checkpoint(&self.links))
            && bytes(&root.chain).saturating_add(root.journal_len) >= bytes(&self.links)
    }

    /// For a commit that this leads to: the parts of its chain that we lack, and how many bytes of
    /// its own entries we have.
    pub fn unread(&self, root: &Root) -> (Vec<Link>, u64) {
        let mut known = bytes(&self.links);
        let mut links = Vec::new();
        for link in &root.chain {
            let skipped = known.min(link.len);
            known -= skipped;
            if skipped < link.len {
                let offset = link.offset.saturating_add(skipped);
                links.push(Link { offset, len: link.len - skipped, ..*link });
            }
        }
        (links, known)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::Epoch;
    use crate::store::index::span::Span;

    fn link(kind: Kind, serial: u64, len: u64) -> Link {
        let epoch = Epoch { number: 1, writer: 1 };
        let id = ObjectId { epoch, serial, floor: 0, kind, layout: LayoutId(0), salt: None };
        Link { id, stripes: 1, offset: 7, len }
    }

    fn root(chain: &[Link], journal_len: u64) -> Root {
        let (features, inline, layout) = (String::new(), Span::new(0, 0), LayoutId(0));
        let chain = chain.to_vec();
        Root { features, chain, inline, journal_len, next_address: 0, layout, last_scrub: None }
    }

    #[test]
    fn only_what_lies_behind_the_known_bytes_is_read_however_runs_were_merged() {
        let (base, ours) = (link(Kind::Checkpoint, 1, 1000), link(Kind::Commit, 2, 30));
        let position = Position { links: vec![base, ours], commit: ours.id, layout: LayoutId(0) };
        let merged = link(Kind::Commit, 3, 50);
        let rest = Link { offset: 37, len: 20, ..merged };
        assert_eq!(position.unread(&root(&[base, merged], 5)), (vec![rest], 0));
        assert_eq!(position.unread(&root(&[base], 80)), (vec![], 30));

        let next = link(Kind::Commit, 4, 0).id;
        assert!(position.leads_to(next, &root(&[base], 30)));
        assert!(!position.leads_to(next, &root(&[base], 29)));
        assert!(!position.leads_to(next, &root(&[link(Kind::Checkpoint, 3, 2000)], 30)));
        let other = ObjectId { epoch: Epoch { number: 2, writer: 2 }, ..next };
        assert!(!position.leads_to(other, &root(&[base], 80)));
    }
}

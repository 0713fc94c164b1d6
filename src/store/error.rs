//! What can go wrong with the log. Every message names the cause and the next step.

use crate::base::{text, wire};
use crate::shares::{self, NodeId};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Shares(#[from] shares::Error),

    #[error(
        "the newest state of the volume cannot be read from these nodes, and an older one will not \
         be shown in its place.\n  it is on: {holders}\n  needed too: {needed}\nBring back those \
         nodes as they last were. If the volume was mounted apart on two sets of copies, give the \
         directories of one set only."
    )]
    NewestUnreadable { holders: String, needed: String },

    #[error(
        "the nodes hold no readable commit{notes}\nIf `secfs init` did not finish, empty the \
         directories and run it again. Otherwise bring back the nodes with all their files."
    )]
    NoCommit { notes: String },

    #[error(
        "the volume's metadata cannot be read: too many of its shares are missing or damaged{notes}\n\
         Bring back absent nodes with all their files. Failing that, `secfs extract --to DEST DIR...` \
         saves all that the rest of the metadata describes."
    )]
    MetadataUnreadable { notes: String },

    #[error(
        "the volume's history has forked: it was written to in two places.\n  one history: {ours}\n  \
         another: {theirs}\nNothing was merged. Give the directories of one history only (`secfs \
         extract` can copy files out of the other), then rebuild the rest with `secfs repair --onto`."
    )]
    Forked { ours: String, theirs: String },

    #[error(
        "the volume's metadata is malformed ({0}) although its tags are right, which points to a bug. \
         Keep the nodes as they are, and report it."
    )]
    Malformed(String),

    #[error(
        "a writer elsewhere is at work on the volume, so the nodes change while they are read from \
         here. That is no sign of damage. Run the command on the writer's mount, or again when it \
         has finished. `secfs mount --read-only --follow` reads beside it."
    )]
    WriterAtWork,

    #[error("the volume was opened read-only. Mount it without --read-only to change it.")]
    ReadOnly,

    #[error(
        "writing to the volume needs the features \"{0}\", which are newer than this program. Upgrade \
         secfs, or mount with --read-only."
    )]
    NewerWriterNeeded(String),

    #[error(
        "a newer state of the volume has appeared on its nodes, so this mount has \
         stopped writing. Unmount it and mount again."
    )]
    Outdated,

    #[error(
        "secfs hit a bug and has stopped writing; what was synced is safe. Unmount, mount again, and report it."
    )]
    Panicked,

    #[error("the volume is being unmounted. Mount it again to change it.")]
    Closed,

    #[error("interrupted. Run the command again to go on.")]
    Interrupted,

    #[error(
        "{given} new directories were given, but {lost} nodes are lost. Give one --onto for each \
         node to rebuild; `secfs replace` moves a healthy node, and `secfs reshape --add` adds one."
    )]
    TooManyReplacements { given: usize, lost: usize },

    #[error(
        "no node can be rebuilt, since the {found} of {total} that are present cannot give its \
         shares. Nothing was changed. Bring back the others, or any old copy of them."
    )]
    TooFewToRebuild { found: usize, total: usize },

    #[error(
        "{path} holds files of node {holds}, and must not get those of another. Choose a new or \
         empty directory. If it really is that node, run `secfs replace {holds} {path} VOLUME`."
    )]
    AnotherNode { path: String, holds: NodeId },

    #[error("the volume has no node {0}. `secfs status --json` lists the nodes.")]
    NoSuchNode(NodeId),

    #[error("the nodes are being held for `secfs hold`. Try again when its command has ended.")]
    OnHold,

    #[error(
        "these nodes can open none of the volume's stored states{notes}\nBring back absent nodes, or \
         any old copy of them. `secfs extract` saves what a damaged state still describes."
    )]
    NoState { notes: String },

    #[error("these nodes cannot open state {0}. `secfs rewind --list` shows those that they can.")]
    NoSuchState(u64),

    #[error(
        "a reshape or refresh is still under way. Let it finish first: `secfs status` shows how far it is."
    )]
    Reshaping,

    #[error(
        "the new code is for {wanted} nodes, but the volume would have {actual}. \
         Check --add and --remove against `secfs status`."
    )]
    NodeCount { wanted: usize, actual: usize },

    #[error("the volume has an older format, which has no cipher. Run `secfs upgrade` first.")]
    NeedsUpgrade,

    #[error(
        "{0} takes no writes, and would keep what the old passphrase opens. Nothing was changed. \
         Bring that node back or replace it, and try again."
    )]
    NeedsAllNodes(String),

    #[error(
        "the new passphrase holds, but {0} failed meanwhile, and may keep what the old one opens. \
         Bring that node back, and change the passphrase again."
    )]
    OldLockLeft(String),

    #[error(
        "the newest state lies in a layout that was made without the passphrase, so nothing was read \
         or moved. Someone with enough nodes has changed them: use a copy of the nodes from before, \
         or see what is left with `secfs rewind --list`."
    )]
    ForeignLayout,

    #[error("the new layout needs {} more than is free on the disk of {path}. Free some \
     space, or choose a layout with less redundancy.", text::size(*lacking))]
    NoRoomToReshape { path: String, lacking: u64 },

    #[error("the disk of {path} has {} free, and needs {}. Nothing was changed. Choose a larger \
     disk, or delete files first.", text::size(*free), text::size(*needed))]
    NoRoomToRebuild { path: String, needed: u64, free: u64 },
}

/// What an error means to a caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorClass {
    NoSpace,
    /// Opened read-only, too few nodes to write, or another writer took over.
    ReadOnly,
    /// Data or the whole volume cannot be read from the nodes at hand.
    Unreadable,
    Other,
}

impl Error {
    /// Whether the volume was refused for its newest state alone, so that an earlier one may open.
    pub fn may_rewind(&self) -> bool {
        use Error::{MetadataUnreadable, NewestUnreadable, NoCommit};
        matches!(self, NewestUnreadable { .. } | NoCommit { .. } | MetadataUnreadable { .. })
    }

    pub fn class(&self) -> ErrorClass {
        use shares::Error::{
            Forbidden, NoQuorum, NoSpace, NoVolume, Overtaken, TooFewNodes, Undecodable,
        };
        match self {
            Self::Shares(NoSpace) | Self::NoRoomToReshape { .. } | Self::NoRoomToRebuild { .. } => {
                ErrorClass::NoSpace
            }
            Self::Shares(NoQuorum { .. } | Overtaken)
            | Self::ReadOnly
            | Self::Outdated
            | Self::Closed => ErrorClass::ReadOnly,
            Self::Shares(NoVolume { .. } | Forbidden { .. } | TooFewNodes { .. } | Undecodable)
            | Self::NewestUnreadable { .. }
            | Self::NoCommit { .. }
            | Self::NoState { .. }
            | Self::TooFewToRebuild { .. }
            | Self::MetadataUnreadable { .. } => ErrorClass::Unreadable,
            _ => ErrorClass::Other,
        }
    }
}

impl From<wire::Error> for Error {
    fn from(error: wire::Error) -> Self {
        Self::Malformed(error.to_string())
    }
}

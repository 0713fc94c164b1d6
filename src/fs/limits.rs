//! Every limit of the filesystem. `docs/semantics.md` lists them with their errors.

/// The longest name of a file, snapshot or extended attribute.
pub const MAX_NAME_BYTES: usize = 255;
/// The longest target of a symbolic link.
pub const MAX_TARGET_BYTES: usize = 4095;
/// The largest size that `off_t` holds.
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;
/// Hard links to one file, as on ext4. Subdirectories are not limited by it.
pub const MAX_LINKS: u32 = 65_000;
/// The largest value of an extended attribute that Linux passes.
pub const MAX_XATTR_BYTES: usize = 64 << 10;
/// All names of one file's extended attributes, each with a NUL: what Linux can list.
pub const MAX_XATTR_LIST_BYTES: usize = 64 << 10;

/// The low bits of an `InodeId` hold the inode's number, and the rest its snapshot.
pub const NUMBER_BITS: u32 = 40;
/// Inode numbers are never reused, and stay below this.
pub const NUMBER_END: u64 = 1 << NUMBER_BITS;
/// Each snapshot ends a generation. Generations stay below this.
pub const GENERATION_END: u32 = (1 << (u64::BITS - NUMBER_BITS)) - 1;
/// The width of an entry's position in its directory.
pub const POSITION_BITS: u32 = 40;
/// Positions stay below this.
pub const POSITION_END: u64 = 1 << POSITION_BITS;

/// No extent crosses a multiple of this offset, which bounds the search for a snapshot's extents.
pub const WINDOW_BYTES: u64 = 8 << 20;
/// The log is told that files up to this size are small.
pub const SMALL_FILE_BYTES: u64 = 256 << 10;
/// One range copy shares at most this many extents, so that its record stays small.
pub const MAX_COPY_EXTENTS: usize = 8192;
/// The records of one rollback, which must fit in one commit beside others.
pub const MAX_ROLLBACK_BYTES: usize = 200 << 20;
/// The rows that one rollback may change, each of which takes memory while it is planned.
pub const MAX_ROLLBACK_CHANGES: usize = 8 << 20;

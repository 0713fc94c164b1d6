//! What can be learnt about the thread that made a request, from its id.
//!
//! The id is 0 for the kernel itself, and for a thread outside our namespace of process ids.

/// The signals that do not end a program which has no handler for them.
const HARMLESS_SIGNALS: [i32; 8] = [
    libc::SIGCHLD,
    libc::SIGCONT,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
    libc::SIGURG,
    libc::SIGWINCH,
];

/// Empty if it cannot be read.
fn status(thread: u32) -> String {
    let bytes = std::fs::read(format!("/proc/{thread}/status")).unwrap_or_default();
    String::from_utf8_lossy(&bytes).into_owned()
}

fn field<'a>(status: &'a str, name: &str) -> &'a str {
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap_or_default().trim()
}

pub fn has_supplementary_group(thread: u32, gid: u32) -> bool {
    field(&status(thread), "Groups").split_whitespace().any(|group| group.parse() == Ok(gid))
}

/// Whether a signal is pending that ends the thread as soon as its call returns.
pub fn is_dying(thread: u32) -> bool {
    has_fatal_signal(&status(thread))
}

fn has_fatal_signal(status: &str) -> bool {
    let signals = |name| u128::from_str_radix(field(status, name), 16).unwrap_or(0);
    let pending = signals("SigPnd") | signals("ShdPnd");
    let survived = signals("SigBlk") | signals("SigIgn") | signals("SigCgt");
    let harmless: u128 = HARMLESS_SIGNALS.iter().map(|signal| 1 << (signal - 1)).sum();
    pending & !survived & !harmless != 0
}

pub fn belongs_to(thread: u32, process: u32) -> bool {
    // SAFETY: the call takes only numbers, and with signal 0 it only checks that the thread exists.
    unsafe { libc::syscall(libc::SYS_tgkill, process, thread, 0) == 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_signal_that_ends_the_program_is_fatal() {
        let with = |signal: i32, fields: &[&str]| {
            let mask = 1_u64 << (signal - 1);
            let lines = fields.iter().map(|name| format!("{name}:\t{mask:016x}\n"));
            has_fatal_signal(&lines.collect::<String>())
        };
        assert!(with(libc::SIGKILL, &["SigPnd"]) && with(libc::SIGQUIT, &["ShdPnd"]));
        for survived in ["SigBlk", "SigIgn", "SigCgt"] {
            assert!(!with(libc::SIGTERM, &["ShdPnd", survived]));
        }
        assert!(!with(libc::SIGTSTP, &["ShdPnd"]) && !with(libc::SIGKILL, &[]));
    }
}

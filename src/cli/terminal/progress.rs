//! A long operation: its progress bar, and Ctrl-C.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use crate::volume::{Error, Result};

/// The figures have fixed widths, so that the bar does not jump.
const TEMPLATE: &str =
    "{msg} [{wide_bar}] {percent:>3}% of {total_bytes}, {bytes_per_sec:>13}, {eta:>3} left";

struct Interrupts {
    received: Arc<AtomicBool>,
    /// Outside an operation a signal ends the process, as usual.
    idle: Arc<AtomicBool>,
}

static INTERRUPTS: LazyLock<Interrupts> = LazyLock::new(|| {
    let interrupts = Interrupts { received: Arc::default(), idle: Arc::new(AtomicBool::new(true)) };
    for signal in [SIGINT, SIGTERM] {
        // Without a handler the signal ends the process, which a volume also survives.
        let _ = flag::register_conditional_default(signal, interrupts.idle.clone());
        let _ = flag::register(signal, interrupts.received.clone());
    }
    interrupts
});

static HAS_BEGUN_CHANGE: AtomicBool = AtomicBool::new(false);

/// Call it before a command changes anything. From then on no signal ends the process by itself, so
/// the command either finishes, or stops where it can say what it has done.
pub fn begin_change() -> Result<()> {
    INTERRUPTS.idle.store(false, Ordering::SeqCst);
    let is_first = !HAS_BEGUN_CHANGE.swap(true, Ordering::SeqCst);
    if is_first && INTERRUPTS.received.load(Ordering::SeqCst) {
        return Err(Error::interrupted_with("The change was not begun"));
    }
    Ok(())
}

/// A bar that appears with its first figures, if standard error is a terminal. It is cleared when
/// it is dropped.
pub struct Bar {
    label: &'static str,
    drawn: Option<ProgressBar>,
}

impl Bar {
    pub fn new(label: &'static str) -> Self {
        Self { label, drawn: None }
    }

    pub fn show(&mut self, done: u64, total: u64) {
        let bar = self.drawn.get_or_insert_with(|| {
            let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
            ProgressBar::new(total).with_style(style.progress_chars("=> ")).with_message(self.label)
        });
        bar.set_length(total);
        bar.set_position(done);
    }
}

/// While this lives, SIGINT and SIGTERM only ask the operation to stop.
pub struct ProgressMeter(Bar);

impl ProgressMeter {
    pub fn new(label: &'static str) -> Self {
        INTERRUPTS.idle.store(false, Ordering::SeqCst);
        Self(Bar::new(label))
    }

    pub fn show(&mut self, done: u64, total: u64) {
        self.0.show(done, total);
    }

    pub fn is_interrupted(&self) -> bool {
        INTERRUPTS.received.load(Ordering::SeqCst)
    }
}

impl Drop for ProgressMeter {
    fn drop(&mut self) {
        INTERRUPTS.idle.store(!HAS_BEGUN_CHANGE.load(Ordering::SeqCst), Ordering::SeqCst);
    }
}

//! The arithmetic of our own count of free space.
//!
//! A report that has not changed says nothing new. One that has changed was taken at some moment
//! since we last asked, so it allows a range of values now. The count stays as it is if it lies in
//! that range, and otherwise moves to the nearer end.

/// All in bytes.
#[derive(Default)]
pub struct Count {
    report: Option<i64>,
    /// Without regard to files that are still being written or removed.
    free: i64,
    /// What we have added in all, less what we have removed.
    used: i64,
    arriving: i64,
    leaving: i64,
    /// What `used` may have been, as the server saw it, since we last began to ask.
    seen: Range,
    /// Files of an earlier process that the report may not know of, and that are not in `free` yet.
    inherited: i64,
    /// What was taken from `free` for such files.
    withheld: i64,
    /// The report is new enough to know of them.
    knows_inherited: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Range {
    least: i64,
    most: i64,
}

impl Range {
    fn with(self, other: Self) -> Self {
        Self { least: self.least.min(other.least), most: self.most.max(other.most) }
    }
}

impl Count {
    pub fn free(&self) -> u64 {
        (self.free - self.arriving).max(0) as u64
    }

    fn current(&self) -> Range {
        Range { least: self.used - self.leaving, most: self.used + self.arriving }
    }

    /// A change by so many bytes has begun. A removal is negative.
    pub fn begin(&mut self, bytes: i64) {
        self.arriving += bytes.max(0);
        self.leaving += (-bytes).max(0);
        self.seen = self.seen.with(self.current());
    }

    /// The change that began with `expected` has ended, and came to `actual`.
    pub fn end(&mut self, expected: i64, actual: i64) {
        self.arriving -= expected.max(0);
        self.leaving -= (-expected).max(0);
        self.used = self.used.saturating_add(actual);
        self.free = self.free.saturating_sub(actual);
        self.seen = self.seen.with(self.current());
    }

    pub fn inherit(&mut self, bytes: i64) {
        if !self.knows_inherited {
            self.inherited = self.inherited.saturating_add(bytes);
        }
    }

    /// By now any report knows of the inherited files.
    pub fn release_inherited(&mut self) {
        self.knows_inherited = true;
        self.free += self.withheld;
        self.withheld = 0;
        self.inherited = 0;
    }

    /// Call it before asking the server, and pass the result on with the answer.
    pub fn begin_asking(&mut self) -> Range {
        let current = self.current();
        std::mem::replace(&mut self.seen, current)
    }

    pub fn hear(&mut self, report: i64, before: Range) {
        match self.report.replace(report) {
            None => self.free = report - (self.used - before.least),
            Some(last) if last == report => {}
            Some(_) => {
                self.release_inherited();
                let Range { least, most } = before.with(self.seen);
                self.free = self.free.clamp(report + least - self.used, report + most - self.used);
            }
        }
        // What would not have fitted into the reported space is in the report already.
        let withheld = self.inherited.min(self.free.max(0));
        self.inherited = 0;
        self.free -= withheld;
        self.withheld += withheld;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Count {
        fn change(&mut self, bytes: i64) {
            self.begin(bytes);
            self.end(bytes, bytes);
        }

        fn told(&mut self, report: i64) -> u64 {
            let before = self.begin_asking();
            self.hear(report, before);
            self.free()
        }
    }

    #[test]
    fn an_old_report_hides_neither_writes_nor_removals() {
        let mut count = Count::default();
        assert_eq!(count.told(100), 100);
        count.change(70);
        assert_eq!(count.told(100), 30);
        count.change(-50);
        assert_eq!(count.told(100), 80);
    }

    #[test]
    fn nothing_counts_twice_whenever_the_new_report_was_taken() {
        for report in [90, 70, 60] {
            let mut count = Count::default();
            count.told(100);
            for bytes in [10, 20, 10] {
                count.change(bytes);
            }
            assert_eq!(count.told(report), 60, "{report}");
        }
    }

    #[test]
    fn a_report_may_know_of_a_change_that_has_not_ended() {
        let mut count = Count::default();
        count.told(100);
        count.begin(30);
        assert_eq!(count.told(70), 70);
        count.end(30, 30);
        assert_eq!(count.told(70), 70);
        count.begin(-30);
        assert_eq!(count.told(100), 70);
        count.end(-30, -30);
        assert_eq!(count.told(100), 100);
    }

    #[test]
    fn what_others_do_shows_with_the_next_report() {
        let mut count = Count::default();
        count.told(100);
        count.change(10);
        assert_eq!(count.told(100), 90);
        assert_eq!(count.told(20), 20);
        assert_eq!(count.told(500), 500);
    }

    #[test]
    fn inherited_files_count_until_the_report_must_know_of_them() {
        let mut count = Count::default();
        count.inherit(60);
        assert_eq!(count.told(100), 40);
        assert_eq!(count.told(100), 40);
        count.release_inherited();
        count.inherit(60);
        assert_eq!(count.told(100), 100);

        let mut count = Count::default();
        count.inherit(90);
        assert_eq!(count.told(10), 0);
        count.change(-90);
        assert_eq!(count.told(10), 90);
        assert_eq!(count.told(100), 100);
    }
}

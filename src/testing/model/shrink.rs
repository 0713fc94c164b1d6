//! Reduces a failing run to the steps that matter.

/// Removes runs of steps, long ones first, until no single step can go without the failure going.
pub fn shrink<T: Clone>(mut steps: Vec<T>, mut fails: impl FnMut(&[T]) -> bool) -> Vec<T> {
    let mut run = steps.len().div_ceil(2).max(1);
    loop {
        let before = steps.len();
        let mut start = 0;
        while start < steps.len() {
            let rest = [&steps[..start], &steps[(start + run).min(steps.len())..]].concat();
            if fails(&rest) {
                steps = rest;
            } else {
                start += run;
            }
        }
        if run == 1 && steps.len() == before {
            return steps;
        }
        run = run.div_ceil(2);
    }
}

#[test]
fn only_the_steps_that_cause_the_failure_remain() {
    let fails = |steps: &[u32]| [3, 40, 41, 99].iter().all(|needed| steps.contains(needed));
    assert_eq!(shrink((0..100).collect(), fails), [3, 40, 41, 99]);
}

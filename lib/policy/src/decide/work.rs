//! Counts the work of matching items with rules, which grows with the number of both.

use std::cell::Cell;

/// The unit is one comparison of two short texts.
const COMPARISONS: usize = 20_000_000;
/// The count begins again only until this much has been done, since the worker does nothing else meanwhile.
const COMPARISONS_BEFORE_THE_LAST_RENEWAL: usize = 2 * COMPARISONS;

#[derive(Default)]
pub(super) struct Work {
    done: Cell<usize>,
    done_before_renewal: Cell<usize>,
}

impl Work {
    pub(super) fn add(&self, comparisons: usize) {
        self.done.set(self.done.get().saturating_add(comparisons));
    }

    pub(super) fn is_too_much(&self) -> bool {
        self.done.get() > COMPARISONS
    }

    pub(super) fn renew(&self) {
        let total = self.done_before_renewal.get().saturating_add(self.done.get());
        if total <= COMPARISONS_BEFORE_THE_LAST_RENEWAL {
            self.done_before_renewal.set(total);
            self.done.set(0);
        }
    }
}

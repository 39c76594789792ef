//! What the conditions of one request, or of one list, may spend together.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use regex_lite::Regex;

use super::stop::{Departure, Stop};

const STEPS: usize = 1_000_000;
/// Filtering a list evaluates the same conditions for every item, so each item adds to the budget, up to a
/// limit.
const STEPS_FOR_AN_ITEM: usize = 2000;
const STEPS_FOR_ALL_ITEMS: usize = 8_000_000;
/// The budget is renewed only until this much has been spent, since the worker does nothing else meanwhile.
const STEPS_BEFORE_THE_LAST_RENEWAL: usize = 2 * (STEPS + STEPS_FOR_ALL_ITEMS);

#[derive(Default)]
pub(crate) struct Budget {
    spent: Cell<usize>,
    spent_before_renewal: Cell<usize>,
    extra: Cell<usize>,
    ran_out: Cell<bool>,
    /// One bit for each departure from CEL that has occurred.
    departures: Cell<u8>,
    /// The regular expressions that were compiled most recently. Each can be large, so they are dropped with
    /// the request.
    pub(super) patterns: RefCell<VecDeque<(Box<str>, Regex)>>,
}

impl Budget {
    pub(crate) fn allow_for_an_item(&self) {
        self.extra.set((self.extra.get() + STEPS_FOR_AN_ITEM).min(STEPS_FOR_ALL_ITEMS));
    }

    pub(crate) fn renew(&self) {
        let total = self.spent_before_renewal.get() + self.spent.get().min(STEPS + self.extra.get());
        if total <= STEPS_BEFORE_THE_LAST_RENEWAL {
            self.spent_before_renewal.set(total);
            self.spent.set(0);
            self.extra.set(0);
            self.ran_out.set(false);
        }
    }

    pub(crate) fn ran_out(&self) -> bool {
        self.ran_out.get()
    }

    pub(super) fn record(&self, departure: Departure) {
        self.departures.set(self.departures.get() | 1 << departure as u8);
    }

    pub(crate) fn has_recorded(&self, departure: Departure) -> bool {
        self.departures.get() & 1 << departure as u8 != 0
    }

    /// The error for something that CEL might have given a value.
    pub(super) fn refuse(&self, departure: Departure) -> Stop {
        self.record(departure);
        Stop::Error
    }

    /// Once a charge fails, every later one does.
    pub(super) fn spend(&self, steps: usize) -> Result<(), Stop> {
        self.spent.set(self.spent.get().saturating_add(steps.max(1)));
        self.ran_out.set(self.ran_out() || self.spent.get() > STEPS + self.extra.get());
        if self.ran_out() { Err(self.refuse(Departure::OverBudget)) } else { Ok(()) }
    }

    /// Charges for passing over text, or copying it.
    pub(super) fn scan(&self, bytes: usize) -> Result<(), Stop> {
        self.spend(1 + bytes / 16)
    }

    /// Charges for making the elements of a list or map. This bounds their memory too.
    pub(super) fn hold(&self, elements: usize) -> Result<(), Stop> {
        self.spend(elements.saturating_mul(8))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn renewals_end() {
        let budget = Budget::default();
        let renewed = (0..100).filter(|_| {
            budget.renew();
            let has_room = budget.spend(1).is_ok();
            assert!(budget.spend(usize::MAX).is_err());
            has_room
        });
        assert_eq!(renewed.count(), 19);
    }
}

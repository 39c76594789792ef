//! Keeps a few freed small blocks of each size for the next request, which asks for the same again.
//! That spares most calls to the general allocator, whose code is long and, between requests, out of cache.

#![allow(unsafe_code, reason = "an allocator deals in raw memory")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

const STEP: usize = 16;
const CLASSES: usize = 64;
/// For each class. So about half a MiB at most is ever set aside.
const MOST_KEPT: usize = 16;
const ALIGN: usize = 8;

#[cfg(target_feature = "atomics")]
compile_error!("the allocator needs a module with one thread");

/// For each class, the first free block and how many there are. A free block starts with the next one's address.
struct BlockCache([Cell<(*mut u8, usize)>; CLASSES]);

// SAFETY: a Wasm module without atomics has one thread.
unsafe impl Sync for BlockCache {}

#[global_allocator]
static ALLOCATOR: BlockCache = BlockCache([const { Cell::new((std::ptr::null_mut(), 0)) }; CLASSES]);

impl BlockCache {
    fn class(&self, layout: Layout) -> Option<&Cell<(*mut u8, usize)>> {
        self.0.get(layout.size().wrapping_sub(1) / STEP).filter(|_| layout.align() <= ALIGN)
    }
}

/// What the system is asked for, so that any block of a class can serve any request in it.
fn block(layout: Layout) -> Layout {
    Layout::from_size_align(layout.size().next_multiple_of(STEP), ALIGN).unwrap_or(layout)
}

// SAFETY: every block comes from `System`, and goes back to it with the layout that it was asked for.
// A block on a list is unused, and has the size and alignment of its class.
unsafe impl GlobalAlloc for BlockCache {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(class) = self.class(layout) else { return unsafe { System.alloc(layout) } };
        let (first, count) = class.get();
        if count == 0 {
            return unsafe { System.alloc(block(layout)) };
        }
        class.set((unsafe { first.cast::<*mut u8>().read() }, count - 1));
        first
    }

    #[inline(never)]
    unsafe fn dealloc(&self, freed: *mut u8, layout: Layout) {
        let Some(class) = self.class(layout) else { return unsafe { System.dealloc(freed, layout) } };
        let (first, count) = class.get();
        if count == MOST_KEPT {
            return unsafe { System.dealloc(freed, block(layout)) };
        }
        unsafe { freed.cast::<*mut u8>().write(first) };
        class.set((freed, count + 1));
    }

    /// The system can often grow a large block in place.
    unsafe fn realloc(&self, old: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let wanted = unsafe { Layout::from_size_align_unchecked(size, layout.align()) };
        if self.class(layout).is_none() && self.class(wanted).is_none() {
            return unsafe { System.realloc(old, layout, size) };
        }
        let new = unsafe { self.alloc(wanted) };
        if !new.is_null() {
            unsafe { new.copy_from_nonoverlapping(old, size.min(layout.size())) };
            unsafe { self.dealloc(old, layout) };
        }
        new
    }
}

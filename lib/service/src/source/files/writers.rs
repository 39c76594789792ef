//! Tells whether a program has begun to write a file, and has not closed it yet. Half a manifest often parses, so
//! its content cannot show that. Only Linux tells, and only of programs on the same machine.

#[cfg(not(target_os = "linux"))]
pub use elsewhere::Writers;
#[cfg(target_os = "linux")]
pub use linux::Writers;

#[cfg(target_os = "linux")]
mod linux {
    use std::collections::HashMap;
    use std::mem::MaybeUninit;
    use std::os::fd::OwnedFd;
    use std::os::unix::ffi::OsStrExt;
    use std::path::Path;
    use std::time::{Duration, Instant};

    use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

    /// A program that keeps a file open is taken to have finished once it has written nothing for this long.
    const LONGEST_PAUSE: Duration = Duration::from_secs(30);

    pub struct Writers {
        events: Option<OwnedFd>,
        /// When each unfinished file was last written to, by its folder's watch and its name.
        unfinished: HashMap<(i32, Vec<u8>), Instant>,
    }

    impl Writers {
        pub fn new() -> Self {
            let events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).inspect_err(|error| {
                tracing::warn!(
                    "cannot use inotify ({error}), so a file may be read while it is being written"
                );
            });
            Self { events: events.ok(), unfinished: HashMap::new() }
        }

        /// Writes are noticed only in the folders that are watched.
        pub fn watch(&self, folder: &Path) -> Option<i32> {
            let ends = WatchFlags::CLOSE_WRITE | WatchFlags::DELETE | WatchFlags::MOVE;
            let flags = WatchFlags::MODIFY | ends | WatchFlags::ONLYDIR | WatchFlags::EXCL_UNLINK;
            inotify::add_watch(self.events.as_ref()?, folder, flags).ok()
        }

        /// From now on, the file's folder is watched.
        pub fn is_writing(&mut self, file: &Path) -> bool {
            self.catch_up();
            let Ok(real) = file.canonicalize() else { return false };
            let watch = real.parent().and_then(|folder| self.watch(folder));
            let name = real.file_name().map(|name| name.as_bytes().to_vec());
            watch.zip(name).is_some_and(|file| self.unfinished.contains_key(&file))
        }

        /// Call this often, since the kernel keeps only so many events.
        pub fn catch_up(&mut self) {
            let Some(events) = &self.events else { return };
            let mut buffer = [MaybeUninit::uninit(); 4096];
            let mut reader = inotify::Reader::new(events, &mut buffer);
            while let Ok(event) = reader.next() {
                let Some(name) = event.file_name() else { continue };
                let file = (event.wd(), name.to_bytes().to_vec());
                if event.events().contains(ReadFlags::MODIFY) {
                    self.unfinished.insert(file, Instant::now());
                } else {
                    self.unfinished.remove(&file);
                }
            }
            self.unfinished.retain(|_, written| written.elapsed() < LONGEST_PAUSE);
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod elsewhere {
    use std::path::Path;

    pub struct Writers;

    impl Writers {
        pub fn new() -> Self {
            Self
        }

        pub fn watch(&self, _: &Path) -> Option<i32> {
            None
        }

        pub fn is_writing(&mut self, _: &Path) -> bool {
            false
        }

        pub fn catch_up(&mut self) {}
    }
}

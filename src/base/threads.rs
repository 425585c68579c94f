//! The one pool of threads that all work is done on.

const STACK_BYTES: usize = 16 << 20;

/// Starts the pool; 0 stands for one thread per core. A program's own pool is kept, if it has one.
pub(crate) fn start_threads(count: usize) {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(count).stack_size(STACK_BYTES);
    let _ = pool.build_global();
}

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

fn main() -> std::process::ExitCode {
    // By default freed memory goes back to the system after a second. A large training step takes
    // longer, and would spend a third of its time getting the same pages again.
    // SAFETY: no other thread exists yet.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, 60_000) };
    neurolake::main()
}

//! What a store does about slow links and shared folders.

use super::*;

#[test]
fn a_file_that_shows_late_on_a_shared_folder_is_waited_for() {
    let folder = tempfile::tempdir().unwrap();
    let lake = folder.path().join("new/lake");
    let location = lake.to_str().unwrap();

    std::thread::scope(|scope| {
        let worker = scope.spawn(|| crate::lake::Lake::open_shared(location).map(drop));
        std::thread::sleep(Duration::from_millis(200));
        let marker = br#"{"format_version": 1}"#.to_vec();
        Store::open(location).unwrap().put("_neurolake.json", marker).unwrap();
        worker.join().unwrap().unwrap();
    });
}

#[test]
fn a_large_object_goes_up_and_comes_down_in_pieces() {
    let store = Store {
        objects: Arc::new(object_store::memory::InMemory::new()),
        url: Url::parse("s3://bucket/lake/").unwrap(),
        root: Path::from("lake"),
        folder: None,
    };

    for size in [0, REQUEST_BYTES, 2 * REQUEST_BYTES + 1] {
        let content: Vec<u8> = (0..size).map(|at| (at % 251) as u8).collect();
        store.put("checkpoint", content.clone()).unwrap();
        assert!(store.get("checkpoint").unwrap().unwrap() == content, "{size} bytes");
    }
}

#[test]
fn an_upload_in_parts_leaves_nothing_in_a_folder_until_it_is_written_like_any_file() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path().to_str().unwrap()).unwrap();

    let mut upload = block_on(store.objects.put_multipart(&store.key("log").unwrap())).unwrap();
    for part in ["one ", "two"] {
        block_on(upload.put_part(part.into())).unwrap();
    }
    assert!(store.files_in("").unwrap().is_empty());

    block_on(upload.complete()).unwrap();
    assert_eq!(store.get("log").unwrap().unwrap(), "one two");
}

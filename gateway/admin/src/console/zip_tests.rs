//! Archives beyond the limits of the first ZIP format.

use std::io::{Seek, SeekFrom, Write};

use rawzip::{RECOMMENDED_BUFFER_SIZE, ZipArchive};

use super::Zip;

#[test]
fn an_archive_holds_over_4_gib_and_65_535_files() {
    const PIECE: usize = 1 << 20;
    const PIECES: u64 = 4097;
    const SMALL_FILES: u64 = 66_000;
    let (mut zip, mut disk, zeros) = (Zip::new(), tempfile::tempfile().unwrap(), vec![0; PIECE]);
    let mut large = zip.file("large", 0).unwrap();
    for _ in 0..PIECES {
        // The zeros become a hole in the file, and take no room.
        let written = large.write(&zeros).unwrap();
        disk.write_all(&written[..written.len() - PIECE]).unwrap();
        disk.seek(SeekFrom::Current(PIECE as i64)).unwrap();
    }
    let mut rest = large.finish().unwrap().to_vec();
    for number in 0..SMALL_FILES {
        let mut file = zip.file(&number.to_string(), 0).unwrap();
        rest.extend_from_slice(&file.write(number.to_string().as_bytes()).unwrap());
        rest.extend_from_slice(&file.finish().unwrap());
    }
    rest.extend_from_slice(&zip.finish().unwrap());
    disk.write_all(&rest).unwrap();

    let mut buffer = vec![0; RECOMMENDED_BUFFER_SIZE];
    let archive = ZipArchive::from_file(disk, &mut buffer).unwrap();
    assert_eq!(archive.entries_hint(), SMALL_FILES + 1);
    let mut entries = archive.entries(&mut buffer);
    assert_eq!(entries.next_entry().unwrap().unwrap().uncompressed_size_hint(), PIECES * PIECE as u64);
    for number in 0..SMALL_FILES {
        let entry = archive.get_entry(entries.next_entry().unwrap().unwrap().wayfinder()).unwrap();
        let content = std::io::read_to_string(entry.verifying_reader(entry.reader())).unwrap();
        assert_eq!(content, number.to_string());
    }
}

//! Input past a stated limit is refused before it is in memory.

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use super::{KETTLES, kettles, live, name_of, refusals, settings};
use crate::support::{Site, in_time};

struct Measured {
    status: i32,
    stderr: String,
    peak_megabytes: u64,
    /// Whether it read all of its standard input.
    read_it_all: bool,
}

/// Feeds the command `block`, `times` over.
async fn measure(site: &Site, arguments: &str, block: &[u8], times: usize) -> Measured {
    let report = site.folder.path().join("peak");
    let mut command = tokio::process::Command::new("/usr/bin/time");
    command
        .args(["-q", "-f", "%M", "-o"])
        .arg(&report)
        .arg(env!("CARGO_BIN_EXE_freshet"))
        .args(arguments.split(' '));
    command
        .current_dir(site.folder.path())
        .env_clear()
        .envs(&site.variables)
        .kill_on_drop(true);
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut input = child.stdin.take().unwrap();
    let mut read_it_all = true;
    for _ in 0..times {
        read_it_all = read_it_all && input.write_all(block).await.is_ok();
    }
    drop(input);
    let output = in_time("the command ends", child.wait_with_output())
        .await
        .unwrap();
    let kilobytes: u64 = std::fs::read_to_string(report)
        .unwrap()
        .trim()
        .parse()
        .unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr)
        .chars()
        .take(2000)
        .collect();
    Measured {
        status: output.status.code().unwrap_or(-1),
        stderr,
        peak_megabytes: kilobytes / 1024,
        read_it_all,
    }
}

#[tokio::test]
async fn endless_input_and_a_huge_settings_file_are_refused_unread() {
    let site = kettles().await;
    let lines = "1234567\n".repeat(100_000);
    let wide: Vec<u8> = lines.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (command, block, cause) in [
        ("moderate c deindex -", lines.as_bytes(), "100000"),
        ("cache invalidate c -", lines.as_bytes(), "500000"),
        ("moderate c deindex -", &wide, "24 MiB"),
        ("terms check", &[b'a'; 1_000_000], "24 MiB"),
    ] {
        let Measured {
            status,
            stderr,
            peak_megabytes,
            read_it_all,
        } = measure(&site, command, block, 300).await;
        assert!(
            status == 2 && stderr.contains(cause) && !read_it_all && peak_megabytes < 128,
            "{command}: {peak_megabytes} MB, {stderr}"
        );
    }

    std::fs::File::create(site.folder.path().join("huge"))
        .unwrap()
        .set_len(1 << 30)
        .unwrap();
    site.configure(&settings("index.definition = 'huge'"));
    for command in ["--config huge status", "status"] {
        let Measured {
            status,
            stderr,
            peak_megabytes,
            ..
        } = measure(&site, command, b"", 0).await;
        assert!(
            status == 2 && stderr.contains("4 MiB") && peak_megabytes < 128,
            "{command}: {peak_megabytes} MB, {stderr}"
        );
    }
}

#[tokio::test]
async fn a_huge_row_is_refused_before_it_is_fetched() {
    let site = live(
        &format!("{KETTLES}; ALTER TABLE t ADD extra jsonb"),
        "index.max_refused_share = 0.1",
    )
    .await;
    site.sql(
        "UPDATE t SET name = repeat('0123456789', 30000000) WHERE id = 5; \
         UPDATE t SET name = 'edited' WHERE id = 6",
    )
    .await;
    // It is small as it is stored, and large only once it is unpacked.
    site.sql("UPDATE t SET extra = to_jsonb(repeat('x', 20000000)) WHERE id = 7")
        .await;
    for command in ["sync", "refresh c", "reprocess c --force", "preview c"] {
        let Measured {
            status,
            stderr,
            peak_megabytes,
            ..
        } = measure(&site, command, b"", 0).await;
        assert!(
            status == 0 && peak_megabytes < 256,
            "{command}: {peak_megabytes} MB, {stderr}"
        );
        assert_eq!(
            refusals(&site).await,
            json!([["5", "name"], ["7", "extra"]])
        );
    }
    assert_eq!(
        (name_of(&site, 5).await, name_of(&site, 6).await),
        (Value::Null, json!("edited"))
    );
    assert!(
        site.ok("status")
            .await
            .contains("max_row_bytes is 16777216")
    );
}

#[tokio::test]
async fn the_longest_terms_list_fits_in_memory_and_a_longer_one_is_refused() {
    let site = Site::empty().await;
    let mut random = fastrand::Rng::with_seed(1);
    let mut list = |length: usize| -> String {
        (0..100_000)
            .flat_map(|_| {
                (0..length)
                    .map(|_| random.lowercase())
                    .chain(['\n'])
                    .collect::<Vec<_>>()
            })
            .collect()
    };
    site.write("terms.txt", &list(100));
    let too_long = measure(&site, "terms check", b"", 0).await;
    assert!(
        too_long.status == 1 && too_long.stderr.contains("2 MiB") && too_long.peak_megabytes < 256,
        "{}",
        too_long.stderr
    );
    site.write("terms.txt", &list(19));
    let longest = measure(&site, "terms check", b"", 0).await;
    assert!(
        longest.status == 0 && longest.peak_megabytes < 256,
        "{} MB, {}",
        longest.peak_megabytes,
        longest.stderr
    );
}

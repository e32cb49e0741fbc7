//! Visitors, behind a real nginx and with no regard for the server's memory.

use std::process::Stdio;

use reqwest::Client;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;
use tokio::process::{Child, Command};

use crate::support::kettles::{kettles, live};
use crate::support::manual::blocks;
use crate::support::served::{TOKEN, send};
use crate::support::{Site, free_port, until, variable};

/// With the manual's `location`, and nothing else. Returns its URL too.
async fn nginx_before(site: &Site, upstream: &str) -> (Child, String) {
    let port = free_port();
    let location = blocks("docs/serve.md", "", "nginx").concat();
    let location = location.replace("http://127.0.0.1:7421", upstream);
    let kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let folders = kinds
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    let configuration = format!(
        "daemon off; master_process off; pid {port}.pid; events {{}}
         http {{ access_log off; {folders} server {{ listen 127.0.0.1:{port}; {location} }} }}"
    );
    let file = format!("{port}.conf");
    site.write(&file, &configuration);
    let mut command = Command::new(variable("FRESHET_TEST_NGINX"));
    command
        .arg("-p")
        .arg(site.folder.path())
        .args(["-e", "stderr", "-c", &file]);
    let nginx = command
        .stdout(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let url = format!("http://127.0.0.1:{port}");
    until("nginx answers", async || reqwest::get(&url).await.is_ok()).await;
    (nginx, url)
}

#[tokio::test]
async fn behind_a_plain_nginx_nothing_of_the_consoles_answers_without_the_token() {
    let mut site = kettles().await;
    site.set("FRESHET_ADMIN_TOKEN", TOKEN);
    let public_port = free_port();
    let arguments = format!("serve --listen 0 --public-listen {public_port}");
    let served = site.serve_with(&arguments).await;
    let public = format!("http://127.0.0.1:{public_port}");
    let private_paths = [
        "/metrics",
        "/metrics?x=1",
        "/_freshet/overview",
        "/_freshet/doctor",
        "/_freshet/collections",
        "/_freshet/collections/c",
        "/_freshet/collections/c/explain?id=1",
    ];
    for (upstream, with_token) in [(&served.url, 200), (&public, 404)] {
        let (_nginx, url) = nginx_before(&site, upstream).await;
        let get = |path: &str| Client::new().get(format!("{url}{path}"));
        for path in ["/v1/c/?q=kettle", "/v1/c/1/", "/healthz", "/openapi.json"] {
            assert_eq!(send(get(path)).await.status, 200, "{path}");
        }
        for path in private_paths {
            let status = send(get(path)).await.status;
            assert!([401, 404].contains(&status), "{path}: {status}");
            let answer = send(get(path).bearer_auth(TOKEN)).await;
            assert_eq!(answer.status, with_token, "{path}: {}", answer.text);
        }
        for path in [
            "//metrics",
            "/%6detrics",
            "//_freshet/doctor",
            "/%5ffreshet/doctor",
        ] {
            assert_eq!(send(get(path)).await.status, 404, "{path}");
        }
        let pick = Client::new().post(format!("{url}/v1/c/tasks/pick"));
        assert_eq!(send(pick).await.status, 401);
    }
    assert_eq!(served.get("/metrics").await.status, 200);
    let by_name = Client::new()
        .get(format!("{public}/v1/c/"))
        .header("host", "shop.example");
    assert_eq!(send(by_name).await.status, 200);
}

#[tokio::test]
async fn one_answer_and_all_unread_answers_have_a_limit() {
    let table = "
        CREATE TABLE t (id int PRIMARY KEY, name text, body jsonb);
        INSERT INTO t SELECT g, 'kettle', to_jsonb(repeat('x', 100000)) FROM generate_series(1, 200) g";
    let mut site = live(table, "").await;
    let served = site.serve().await;
    let refusal = served.get("/v1/c/?page_size=200").await;
    assert_eq!(refusal.status, 400);
    assert!(
        refusal.text.contains("16 MiB; lower page_size"),
        "{}",
        refusal.text
    );

    let address = served.url.trim_start_matches("http://").parse().unwrap();
    let mut unread = Vec::new();
    let mut statuses = Vec::new();
    for _ in 0..4 {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(4096).unwrap();
        let mut stream = socket.connect(address).await.unwrap();
        let request = b"GET /v1/c/?page_size=150 HTTP/1.1\r\nHost: localhost\r\n\r\n";
        stream.write_all(request).await.unwrap();
        let mut start = [0; 12];
        stream.read_exact(&mut start).await.unwrap();
        statuses.push(String::from_utf8_lossy(&start[9..]).into_owned());
        unread.push(stream);
    }
    assert_eq!(statuses, ["200", "200", "200", "503"]);
    assert_eq!(served.get("/v1/c/?q=nothing").await.status, 200);
    drop(unread);
    let has_room = async || served.get("/v1/c/?page_size=150").await.status == 200;
    until("the room is given back", has_room).await;
}

-- A music catalogue of :tracks tracks. A third of them have genre 1.
CREATE TABLE artist (artist_id int PRIMARY KEY, name text);
CREATE TABLE album (album_id int PRIMARY KEY, title text, artist_id int REFERENCES artist);
CREATE TABLE genre (genre_id int PRIMARY KEY, name text);
CREATE TABLE track (
    track_id int PRIMARY KEY, name text, composer text, milliseconds int, unit_price numeric(10, 2),
    album_id int REFERENCES album, genre_id int REFERENCES genre
);
CREATE TABLE playlist (playlist_id int PRIMARY KEY, name text);
CREATE TABLE playlist_track (playlist_id int, track_id int, PRIMARY KEY (playlist_id, track_id));

INSERT INTO artist SELECT n, 'Artist ' || left(md5(n::text), 8) FROM generate_series(1, :tracks / 13) n;
INSERT INTO album SELECT n, 'Album ' || left(md5(n::text), 12), n % (:tracks / 13) + 1 FROM generate_series(1, :tracks / 10) n;
INSERT INTO genre SELECT n, 'Genre ' || n FROM generate_series(1, 25) n;
INSERT INTO playlist SELECT n, 'Playlist ' || n FROM generate_series(1, 18) n;
INSERT INTO track
SELECT n, 'Track ' || left(md5(n::text), 10), CASE WHEN n % 4 > 0 THEN 'Composer ' || n % 900 END, 180000 + n % 90000,
    0.99 + n % 2, (n - 1) / 10 % (:tracks / 10) + 1, CASE WHEN n % 3 = 0 THEN 1 ELSE n % 24 + 2 END
FROM generate_series(1, :tracks) n;
INSERT INTO playlist_track
SELECT (n + step * 5) % 18 + 1, n FROM generate_series(1, :tracks) n, generate_series(1, n % 6) step;

ALTER TABLE playlist_track ADD FOREIGN KEY (playlist_id) REFERENCES playlist, ADD FOREIGN KEY (track_id) REFERENCES track;
CREATE INDEX ON album (artist_id);
CREATE INDEX ON track (album_id);
CREATE INDEX ON track (genre_id);
CREATE INDEX ON playlist_track (track_id);
VACUUM ANALYZE;

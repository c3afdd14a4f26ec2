-- Keeps 90 days of events. ClickHouse 18.16 has no TTL, so run this daily, as from /etc/cron.daily:
--   clickhouse-client --multiquery < /etc/ipdmark/clickhouse-retention.sql
-- On a current server, this does the same once and for all:
--   ALTER TABLE ipdmark.events MODIFY TTL time + INTERVAL 90 DAY

ALTER TABLE ipdmark.events DELETE WHERE time < now() - 90 * 86400;

<!-- For /etc/clickhouse-server/users.d/ipdmark.xml. Put the SHA-256 of each user's password in place of its HASH_OF.
     The addresses are those that clickhouse-nginx.conf connects from, so each user is held to one way in. -->
<yandex>
    <profiles>
        <ipdmark_shipper>
            <profile>default</profile>
            <allow_ddl>0</allow_ddl>
        </ipdmark_shipper>
        <ipdmark_analyst>
            <profile>default</profile>
            <readonly>1</readonly>
        </ipdmark_analyst>
    </profiles>
    <users>
        <default>
            <password remove="remove"/>
            <password_sha256_hex>HASH_OF_default</password_sha256_hex>
            <networks replace="replace"><ip>127.0.0.1</ip><ip>::1</ip></networks>
        </default>
        <!-- Debian's other user with no password. -->
        <readonly remove="remove"/>
        <shipper>
            <password_sha256_hex>HASH_OF_shipper</password_sha256_hex>
            <networks><ip>127.0.0.2</ip></networks>
            <allow_databases><database>ipdmark</database></allow_databases>
            <profile>ipdmark_shipper</profile>
            <quota>default</quota>
        </shipper>
        <analyst>
            <password_sha256_hex>HASH_OF_analyst</password_sha256_hex>
            <networks><ip>127.0.0.3</ip></networks>
            <allow_databases><database>ipdmark</database></allow_databases>
            <profile>ipdmark_analyst</profile>
            <quota>default</quota>
        </analyst>
    </users>
</yandex>

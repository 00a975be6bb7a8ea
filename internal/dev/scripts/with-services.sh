#!/usr/bin/env bash
# Runs a command with real servers on free loopback ports, and then stops them.
#
#   with-services.sh [NAME...] -- COMMAND...
#
# With no names it provides everything. The command gets:
#
#   postgres  TUFSHARD_TEST_POSTGRES (a superuser's URL), TUFSHARD_TEST_POSTGRES_RESTART (a program)
#   pgbouncer TUFSHARD_TEST_PGBOUNCER (host:port; name it after postgres. The database
#             postgres has default settings, and transaction is the same in that mode)
#   s3        TUFSHARD_TEST_S3 (a URL), TUFSHARD_TEST_S3_ACCESS_KEY, TUFSHARD_TEST_S3_SECRET_KEY
#   kafka     TUFSHARD_TEST_KAFKA (host:port), the same with _TLS and with _SASL (over TLS, for the
#             user tufshard), TUFSHARD_TEST_KAFKA_PASSWORD, TUFSHARD_TEST_KAFKA_CERT (a file),
#             TUFSHARD_TEST_KAFKA_IMPOSTOR (TLS with another certificate)
#   python    TUFSHARD_TEST_PYTHON (an interpreter with the peers; kept if already set)
#   conda     TUFSHARD_TEST_CONDA (an environment with conda, pixi and mamba)
#   node      NODE_PATH (where tuf-js and playwright-core are)
#   chromium  TUFSHARD_TEST_CHROMIUM (the program; tests start it, through node)
#   nginx     TUFSHARD_TEST_NGINX (the program; tests start it)
#   moto      TUFSHARD_TEST_MOTO (the URL of its AWS KMS)
#   softhsm   TUFSHARD_TEST_SOFTHSM (its PKCS#11 module, kept if already set; tests start an ssh-agent)
#   releases  TUFSHARD_TEST_RELEASES (a folder with each released commit, built, and apidiff)
set -euo pipefail
# shellcheck source-path=SCRIPTDIR source=tools.sh
source "$(dirname "${BASH_SOURCE[0]}")/tools.sh"

secret() { python3 -c 'import secrets; print(secrets.token_hex(16))'; }

# pick_ports sets a port for each listener, all different.
pick_ports() {
	read -r postgres_port pgbouncer_port s3_port moto_port \
		kafka_port controller_port tls_port sasl_port impostor_port < <(python3 -c '
import socket
held = [socket.create_server(("127.0.0.1", 0)) for _ in range(9)]
print(*(s.getsockname()[1] for s in held))')
}

failed() {
	tail -n 30 "$run/$1.log" >&2
	die "$1 did not start"
}

# await NAME PID COMMAND... waits up to two minutes for the command to succeed.
await() {
	local name=$1 pid=$2 deadline=$((SECONDS + 120))
	shift 2
	until "$@" 2>/dev/null; do
		if ! kill -0 "$pid" 2>/dev/null || ((SECONDS > deadline)); then failed "$name"; fi
		sleep 0.1
	done
}

listens() (exec 3<>"/dev/tcp/127.0.0.1/$1")

start_postgres() {
	local bin data=$run/postgres/data password as_user=(env)
	bin=$(postgres_bin) password=$(secret)
	mkdir -m 700 "$run/postgres"
	echo "$password" >"$run/postgres/password"
	if [ "$(id -u)" = 0 ]; then # PostgreSQL refuses to run as root
		as_user=(runuser -u nobody --)
		chown -R nobody "$run/postgres"
	fi
	local control
	control=$(printf '%q ' "${as_user[@]}" "$bin/pg_ctl" -s -w -D "$data" -l "$data/log")
	printf '#!/usr/bin/env bash\ncd / && exec %s %s\n' "$control" '-m fast restart' >"$run/restart-postgres"
	printf '#!/usr/bin/env bash\ncd / && exec %s %s\n' "$control" '-m immediate stop' >"$run/stop-postgres"
	chmod +x "$run"/*-postgres
	(
		cd / &&
			"${as_user[@]}" "$bin/initdb" -D "$data" -U tufshard --pwfile "$run/postgres/password" \
				-A scram-sha-256 -E UTF8 --no-locale --no-sync &&
			printf '%s\n' "listen_addresses = '127.0.0.1'" "port = $postgres_port" \
				"unix_socket_directories = ''" "max_connections = 300" >>"$data/postgresql.conf" &&
			{ "${as_user[@]}" "$bin/pg_ctl" -w -D "$data" -l "$data/log" start || ! cat "$data/log"; }
	) >"$run/postgres.log" 2>&1 </dev/null || failed postgres
	export TUFSHARD_TEST_POSTGRES="postgres://tufshard:$password@127.0.0.1:$postgres_port/postgres?sslmode=disable"
	export TUFSHARD_TEST_POSTGRES_RESTART=$run/restart-postgres
}

start_pgbouncer() {
	local dir=$run/postgres as_user=()
	[ -d "$dir" ] || die "name postgres before pgbouncer"
	if [ "$(id -u)" = 0 ]; then as_user=(-u nobody); fi
	echo "\"tufshard\" \"$(cat "$dir/password")\"" >"$dir/users"
	cat >"$dir/pgbouncer.ini" <<-END
		[databases]
		postgres = host=127.0.0.1 port=$postgres_port
		transaction = host=127.0.0.1 port=$postgres_port dbname=postgres pool_mode=transaction
		[pgbouncer]
		listen_addr = 127.0.0.1
		listen_port = $pgbouncer_port
		unix_socket_dir =
		auth_file = $dir/users
	END
	chmod a+r "$dir/users" "$dir/pgbouncer.ini"
	pgbouncer ${as_user[@]+"${as_user[@]}"} "$dir/pgbouncer.ini" >"$run/pgbouncer.log" 2>&1 &
	pids+=($!)
	await pgbouncer $! listens "$pgbouncer_port"
	export TUFSHARD_TEST_PGBOUNCER=127.0.0.1:$pgbouncer_port
}

start_s3() {
	TUFSHARD_TEST_S3_SECRET_KEY=$(secret)
	export TUFSHARD_TEST_S3=http://127.0.0.1:$s3_port TUFSHARD_TEST_S3_ACCESS_KEY=tufshard-test TUFSHARD_TEST_S3_SECRET_KEY
	mkdir -m 700 "$run/s3"
	ROOT_ACCESS_KEY=$TUFSHARD_TEST_S3_ACCESS_KEY ROOT_SECRET_KEY=$TUFSHARD_TEST_S3_SECRET_KEY \
		"$tools/s3/versitygw" --quiet --port "127.0.0.1:$s3_port" posix "$run/s3" >"$run/s3.log" 2>&1 &
	pids+=($!)
	await s3 $! listens "$s3_port"
}

# certify NAME makes a self-signed NAME.crt for loopback, and NAME.pem, which also has its key.
certify() (
	umask 077
	openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj "/CN=$1" \
		-addext subjectAltName=IP:127.0.0.1 -keyout "$run/$1.pem" -out "$run/$1.crt"
	cat "$run/$1.crt" >>"$run/$1.pem"
)

start_kafka() {
	local password listeners module=org.apache.kafka.common.security
	password=$(secret)
	listeners=PLAINTEXT://127.0.0.1:$kafka_port,SSL://127.0.0.1:$tls_port,SASL_SSL://127.0.0.1:$sasl_port,IMPOSTOR://127.0.0.1:$impostor_port
	{ certify broker && certify impostor; } >"$run/kafka.log" 2>&1 || failed kafka
	cat >"$run/kafka.properties" <<-END
		process.roles=broker,controller
		node.id=1
		controller.quorum.voters=1@127.0.0.1:$controller_port
		controller.listener.names=CONTROLLER
		listeners=$listeners,CONTROLLER://127.0.0.1:$controller_port
		advertised.listeners=$listeners
		listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL,IMPOSTOR:SSL
		ssl.keystore.type=PEM
		ssl.keystore.location=$run/broker.pem
		listener.name.impostor.ssl.keystore.location=$run/impostor.pem
		sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512
		listener.name.sasl_ssl.plain.sasl.jaas.config=$module.plain.PlainLoginModule required user_tufshard="$password";
		listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config=$module.scram.ScramLoginModule required;
		listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config=$module.scram.ScramLoginModule required;
		log.dirs=$run/kafka
		log.cleaner.dedupe.buffer.size=4194304
		offsets.topic.replication.factor=1
		offsets.topic.num.partitions=1
		transaction.state.log.replication.factor=1
		transaction.state.log.min.isr=1
		group.initial.rebalance.delay.ms=0
	END
	local java=(java -Xmx512m -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:-UsePerfData -cp "$tools/kafka/*")
	"${java[@]}" kafka.tools.StorageTool format -c "$run/kafka.properties" -t dHVmc2hhcmQtaW50ZXJvcA \
		--add-scram "SCRAM-SHA-256=[name=tufshard,password=$password]" --add-scram "SCRAM-SHA-512=[name=tufshard,password=$password]" \
		>"$run/kafka.log" 2>&1 || failed kafka
	"${java[@]}" kafka.Kafka "$run/kafka.properties" >"$run/kafka.log" 2>&1 &
	pids+=($!)
	await kafka $! grep -q 'Kafka Server started' "$run/kafka.log"
	export TUFSHARD_TEST_KAFKA=127.0.0.1:$kafka_port TUFSHARD_TEST_KAFKA_TLS=127.0.0.1:$tls_port \
		TUFSHARD_TEST_KAFKA_SASL=127.0.0.1:$sasl_port TUFSHARD_TEST_KAFKA_IMPOSTOR=127.0.0.1:$impostor_port \
		TUFSHARD_TEST_KAFKA_PASSWORD=$password TUFSHARD_TEST_KAFKA_CERT=$run/broker.crt
}

start_python() { export TUFSHARD_TEST_PYTHON=${TUFSHARD_TEST_PYTHON:-$tools/peers/bin/python}; }

start_conda() { export TUFSHARD_TEST_CONDA=$tools/conda; }

start_node() { export NODE_PATH=$tools/node/node_modules; }

start_chromium() {
	TUFSHARD_TEST_CHROMIUM=$(command -v chromium)
	export TUFSHARD_TEST_CHROMIUM
}

start_nginx() {
	TUFSHARD_TEST_NGINX=$(command -v nginx)
	export TUFSHARD_TEST_NGINX
}

start_moto() {
	env -i AWS_ACCESS_KEY_ID=made-up AWS_SECRET_ACCESS_KEY=made-up AWS_EC2_METADATA_DISABLED=true HOME="$run" \
		"$tools/moto/bin/python" "$scripts/moto_kms.py" "$moto_port" >"$run/moto.log" 2>&1 &
	pids+=($!)
	await moto $! listens "$moto_port"
	export TUFSHARD_TEST_MOTO=http://127.0.0.1:$moto_port
}

start_softhsm() { export TUFSHARD_TEST_SOFTHSM=${TUFSHARD_TEST_SOFTHSM:-/usr/lib/softhsm/libsofthsm2.so}; }

start_releases() { export TUFSHARD_TEST_RELEASES=$tools; }

# The servers' data is thrown away, so they need no clean shutdown.
stop() {
	local pid
	for pid in ${pids[@]+"${pids[@]}"}; do
		kill -KILL "$pid" || true
		wait "$pid" || true
	done 2>/dev/null
	if [ -x "$run/stop-postgres" ]; then "$run/stop-postgres" || true; fi
	rm -rf "$run"
}

names=()
while [ $# -gt 0 ] && [ "$1" != -- ]; do
	has "start_$1" || die "unknown service '$1'; usage: ${0##*/} [NAME...] -- COMMAND..."
	names+=("$1")
	shift
done
[ $# -ge 2 ] || die "usage: ${0##*/} [NAME...] -- COMMAND..."
shift
[ ${#names[@]} -gt 0 ] || names=(python conda node chromium releases nginx softhsm moto postgres pgbouncer s3 kafka)

for name in "${names[@]}"; do
	if [ "$name" != python ] || [ -z "${TUFSHARD_TEST_PYTHON:-}" ]; then install_tools "$name"; fi
done

pids=()
run=$(mktemp -d)
chmod 711 "$run"
trap stop EXIT
trap 'exit 130' INT
trap 'exit 143' TERM
pick_ports
for name in "${names[@]}"; do "start_$name"; done
"$@"

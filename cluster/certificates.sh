#!/usr/bin/env bash
# Make a private certificate authority, one certificate for all members of a cluster, and the Dask settings that
# require them. Whoever can read FOLDER can run code on the cluster.
set -euo pipefail
[ $# = 1 ] || { echo "usage: $0 FOLDER (a new one, at a path that is the same on every host)" >&2; exit 2; }

umask 077
mkdir -- "$1"
cd -- "$1"

key=(-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 365)
openssl req -x509 "${key[@]}" -subj /CN=dgs-authority -keyout ca.key -out ca.pem \
    -addext keyUsage=critical,keyCertSign
openssl req -x509 "${key[@]}" -subj /CN=dgs -keyout member.key -out member.pem \
    -CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:FALSE
rm ca.key  # so that nobody can sign another certificate

here=${PWD//\'/\'\'}
cat > dask.yaml <<END
distributed:
  comm:
    default-scheme: tls
    require-encryption: true
    tls:
      ca-file: '$here/ca.pem'
      scheduler: &member {cert: '$here/member.pem', key: '$here/member.key'}
      worker: *member
      client: *member
  # Dask's HTTP ports have no authentication, so they serve nothing.
  scheduler: {http: {routes: []}}
  worker: {http: {routes: []}}
END
printf 'On every host: export DASK_CONFIG=%q\n' "$PWD/dask.yaml"

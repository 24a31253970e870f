#!/usr/bin/env bash
# Make a private certificate authority, one certificate for all processes of a cluster, and the Dask settings that
# require them. Whoever can read FOLDER can run code on the cluster.
set -euo pipefail
[ $# = 1 ] || { echo "usage: $0 FOLDER (a new one, at a path that is the same on every host)" >&2; exit 2; }

command -v openssl >/dev/null || { echo "$0 needs OpenSSL 1.1 or later" >&2; exit 1; }

umask 077
mkdir -- "$1"
CDPATH= cd -- "$1"
folder=$PWD
trap 'cd / && rm -rf -- "$folder"' EXIT  # a failure leaves no key behind

# Settings of our own, since the system's differ between versions.
cat > openssl.cnf <<END
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
END
key=(-config openssl.cnf -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes)
openssl req -x509 "${key[@]}" -days 365 -subj /CN=dgs-authority -extensions authority -keyout ca.key -out ca.pem
openssl req -new "${key[@]}" -subj /CN=dgs -keyout member.key -out member.csr
openssl x509 -req -in member.csr -days 365 -CA ca.pem -CAkey ca.key -set_serial 1 \
    -extfile openssl.cnf -extensions member -out member.pem
rm ca.key member.csr openssl.cnf  # without ca.key, nobody can sign another certificate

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
trap - EXIT
printf 'On every host: export DASK_CONFIG=%q\n' "$PWD/dask.yaml"

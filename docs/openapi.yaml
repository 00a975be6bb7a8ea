openapi: 3.1.0
info:
  title: tufshard indexer service
  version: "1"
  description: |
    The API of `tufshard serve --uploads`; see service.md. Paths are relative to a channel's URL.
    Any other path is a file of the published tree (format.md), with the security of /api/v1/status.

    A change touches one package, which must be within the token's scope. It is answered 202 once it
    is durable; what is wrong with its content shows in its state. A POST or PUT refuses a query
    parameter that it does not know.

    The paths with {channel} are for other upload tools (uploads.md). They are relative to the service's
    own URL, and are answered once the archive is published or refused.
servers:
  - url: "{service}"
    variables:
      service: {default: "http://127.0.0.1:8080", description: "Followed by /NAME for a named channel."}
security:
  - bearer: []

paths:
  /api/v1/archives/{file}:
    post:
      operationId: uploadArchive
      summary: Publish a .conda or .tar.bz2 archive
      parameters:
        - $ref: "#/components/parameters/file"
        - {name: subdir, in: query, description: "The default is the archive's own.", schema: {type: string}}
        - $ref: "#/components/parameters/replace"
        - $ref: "#/components/parameters/stage"
        - $ref: "#/components/parameters/retryKey"
      requestBody:
        required: true
        content:
          application/octet-stream: {}
          multipart/form-data:
            schema:
              type: object
              required: [archive]
              properties:
                repodata:
                  type: object
                  description: >-
                    Lists just this file, with its sha256, in place of the record that would be made
                    from the archive. It comes first, and has at most 2 MiB.
                attestation: {$ref: "#/components/schemas/Attestation"}
                archive: {description: It comes last., contentMediaType: application/octet-stream}
      responses: &accepting
        "202": {$ref: "#/components/responses/change"}
        "400": {$ref: "#/components/responses/malformed"}
        "401": {$ref: "#/components/responses/noToken"}
        "403": {$ref: "#/components/responses/outOfScope"}
        "409": {$ref: "#/components/responses/keyReused"}
        "413": {$ref: "#/components/responses/tooLarge"}
        "429": {$ref: "#/components/responses/queueFull"}
        "503": {$ref: "#/components/responses/unavailable"}

  /api/v1/upload/{channel}:
    post:
      operationId: uploadAsPrefix
      summary: Publish an archive, as the prefix uploader does
      parameters:
        - $ref: "#/components/parameters/channel"
        - $ref: "#/components/parameters/force"
        - $ref: "#/components/parameters/sha256"
      requestBody:
        required: true
        content:
          multipart/form-data:
            schema:
              type: object
              required: [file]
              additionalProperties: false
              properties:
                file: {contentMediaType: application/octet-stream}
                attestation: {$ref: "#/components/schemas/Attestation"}
            encoding:
              file:
                headers:
                  X-File-Name: {description: "The default is the part's file name.", schema: {type: string}}
                  X-File-SHA256: {description: "The file must have this hash, in hex.", schema: {type: string}}
      responses: &publishing
        "200": {$ref: "#/components/responses/change", description: The same bytes were published already.}
        "201": {$ref: "#/components/responses/change", description: It is published.}
        "400": {$ref: "#/components/responses/malformed"}
        "401": {$ref: "#/components/responses/noToken"}
        "403": {$ref: "#/components/responses/outOfScope"}
        "404": {$ref: "#/components/responses/notFound", description: There is no such channel.}
        "409": {$ref: "#/components/responses/refused", description: The file name is published with other bytes.}
        "413": {$ref: "#/components/responses/tooLarge"}
        "422": {$ref: "#/components/responses/refused"}
        "429": {$ref: "#/components/responses/queueFull"}
        "503": {$ref: "#/components/responses/unavailable", description: "It is not published yet. Sending it again is safe."}

  /api/channels/{channel}/upload/{file}:
    post:
      operationId: uploadAsQuetz
      summary: Publish an archive, as the quetz uploader does
      security: [{apiKey: []}, {bearer: []}]
      parameters:
        - $ref: "#/components/parameters/channel"
        - $ref: "#/components/parameters/file"
        - $ref: "#/components/parameters/force"
        - $ref: "#/components/parameters/sha256"
      requestBody: &archive
        required: true
        content:
          application/octet-stream: {}
      responses: *publishing

  /{channel}/{subdir}/{file}:
    put:
      operationId: uploadAsArtifactory
      summary: Publish an archive, as the artifactory uploader and `curl -T` do
      security: [{bearer: []}, {basic: []}, {apiKey: []}]
      parameters:
        - $ref: "#/components/parameters/channel"
        - {name: subdir, in: path, required: true, description: "The archive's own, if it names one.", schema: {type: string}}
        - $ref: "#/components/parameters/file"
        - $ref: "#/components/parameters/force"
        - $ref: "#/components/parameters/sha256"
        - {name: X-Checksum-Sha256, in: header, description: &declared "The file must have this hash, in hex.", schema: {type: string}}
        - {name: X-Checksum-Sha1, in: header, description: *declared, schema: {type: string}}
        - {name: X-Checksum-Md5, in: header, description: *declared, schema: {type: string}}
        - {name: Content-MD5, in: header, description: "The file must have this hash, in base64.", schema: {type: string}}
      requestBody: *archive
      responses: *publishing

  /api/v1/packages/{name}/records:
    post:
      operationId: uploadRecords
      summary: Publish records without their archives
      parameters:
        - $ref: "#/components/parameters/name"
        - {name: subdir, in: query, required: true, schema: {type: string}}
        - $ref: "#/components/parameters/replace"
        - $ref: "#/components/parameters/stage"
        - $ref: "#/components/parameters/retryKey"
      requestBody:
        required: true
        description: A repodata.json with only this package, not compressed, of at most 64 MiB. Its info is left out.
        content:
          application/json:
            schema: {type: object}
      responses: *accepting

  /api/v1/packages/{name}/submission:
    post:
      operationId: uploadSubmission
      summary: Publish the file that `tufshard owner sign` made
      parameters:
        - $ref: "#/components/parameters/name"
        - $ref: "#/components/parameters/replace"
        - $ref: "#/components/parameters/stage"
        - $ref: "#/components/parameters/retryKey"
      requestBody:
        required: true
        content:
          application/zip: {}
      responses: *accepting

  /api/v1/packages/{name}/remove:
    post:
      operationId: remove
      summary: Take records out for good
      parameters: &retracting
        - $ref: "#/components/parameters/name"
        - $ref: "#/components/parameters/stage"
        - $ref: "#/components/parameters/retryKey"
      requestBody: &retraction
        required: true
        description: At most 1 MiB. If a selector matches nothing, the change fails.
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Retraction"}
      responses: *accepting

  /api/v1/packages/{name}/deprecate:
    post:
      operationId: deprecate
      summary: Hide records from solvers
      parameters: *retracting
      requestBody: *retraction
      responses: *accepting

  /api/v1/packages/{name}/undeprecate:
    post:
      operationId: undeprecate
      summary: Bring deprecated records back
      parameters: *retracting
      requestBody: *retraction
      responses: *accepting

  /api/v1/changes/{id}:
    get:
      operationId: getChange
      summary: How far a change has come
      description: A change is kept for a week after it ends.
      parameters:
        - {name: id, in: path, required: true, schema: {type: integer, format: int64}}
        - name: wait
          in: query
          description: >-
            Hold the answer for up to this long (at most 30s), until the change is published, failed,
            dropped, or staged and parsed, or the heartbeat is stale.
          schema: {type: string, examples: [5s]}
      responses:
        "200": {$ref: "#/components/responses/change"}
        "400": {$ref: "#/components/responses/malformed"}
        "401": {$ref: "#/components/responses/noToken"}
        "404": {$ref: "#/components/responses/notFound"}
        "503": {$ref: "#/components/responses/unavailable"}

  /api/v1/stages:
    get:
      operationId: listStages
      summary: The stages whose packages are all within the token's scope
      responses:
        "200":
          description: The stages.
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/Stage"}}
        "401": {$ref: "#/components/responses/noToken"}
        "503": {$ref: "#/components/responses/unavailable"}

  /api/v1/stages/{stage}/commit:
    post:
      operationId: commitStage
      summary: Publish all of a stage, or nothing
      parameters:
        - $ref: "#/components/parameters/stageName"
        - $ref: "#/components/parameters/retryKey"
      responses:
        "202": {$ref: "#/components/responses/change"}
        "400": {$ref: "#/components/responses/malformed"}
        "401": {$ref: "#/components/responses/noToken"}
        "403": {$ref: "#/components/responses/outOfScope"}
        "404": {$ref: "#/components/responses/notFound"}
        "409":
          $ref: "#/components/responses/keyReused"
          description: The key belongs to another request, or more was staged while an earlier commit is still queued.
        "503": {$ref: "#/components/responses/unavailable"}

  /api/v1/stages/{stage}:
    delete:
      operationId: dropStage
      summary: Discard a stage
      parameters:
        - $ref: "#/components/parameters/stageName"
      responses:
        "200":
          description: What the stage held.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Stage"}
        "400": {$ref: "#/components/responses/malformed"}
        "401": {$ref: "#/components/responses/noToken"}
        "403": {$ref: "#/components/responses/outOfScope"}
        "404": {$ref: "#/components/responses/notFound"}
        "503": {$ref: "#/components/responses/unavailable"}

  /api/v1/token:
    get:
      operationId: getToken
      summary: What the caller's token may do
      responses:
        "200":
          description: The token, without its secret.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Caller"}
        "401": {$ref: "#/components/responses/noToken"}
        "503": {$ref: "#/components/responses/unavailable"}

  /api/oidc/mint_token:
    post:
      operationId: mintToken
      summary: Exchange a CI job's ID token, once, for a token that lasts 15 minutes
      description: >-
        See trusted-publishing.md. The token is good on every channel of the service that trusts the job.
        A repeated request that has that token as its bearer gives it another 15 minutes.
      security: []
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [token]
              properties:
                token: {type: string, description: A JWT. The body has at most 64 KiB.}
      responses:
        "200":
          description: The token, and nothing else.
          content:
            text/plain: {schema: {type: string}}
        "400": {$ref: "#/components/responses/malformed"}
        "401": {description: "The ID token is not genuine, has expired, or has been exchanged. The body is a Problem."}
        "403": {description: "No rule trusts the job. The body is a Problem."}
        "503": {description: "A ledger or the issuer cannot be reached. The body is a Problem."}

  /api/v1/journal:
    get:
      operationId: getJournal
      summary: Who changed what, newest first; needs the scope *
      parameters:
        - {name: limit, in: query, schema: {type: integer, default: 100, minimum: 1, maximum: 100000}}
      responses:
        "200":
          description: The entries.
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/Entry"}}
        "400": {$ref: "#/components/responses/malformed"}
        "401": {$ref: "#/components/responses/noToken"}
        "403": {$ref: "#/components/responses/outOfScope"}
        "503": {$ref: "#/components/responses/unavailable"}

  /api/v1/status:
    get:
      operationId: getStatus
      summary: The heartbeat, the queue and the next expiry; needs a token only on a private channel
      security: &readers [{}, {bearer: []}, {basic: []}]
      responses:
        "200":
          description: The state.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Status"}
        "401": {$ref: "#/components/responses/noToken"}
        "503": {$ref: "#/components/responses/unavailable"}

  /:
    get:
      operationId: getPage
      summary: The front page, a search or a package's page; plain `serve` has them too
      security: *readers
      parameters:
        - {name: q, in: query, description: "Lists the names that hold all of these words.", schema: {type: string}}
        - {name: page, in: query, description: "Which page of those names.", schema: {type: integer, default: 1}}
        - {name: package, in: query, description: "Shows this package.", schema: {type: string}}
        - {name: version, in: query, description: "Whose files to show. The default is the newest that is not withdrawn.", schema: {type: string}}
        - {name: versions, in: query, description: "Which page of the package's versions.", schema: {type: integer, default: 1}}
        - {name: files, in: query, description: "Which page of the version's files.", schema: {type: integer, default: 1}}
      responses:
        "200": {description: The page., content: {text/html: {}}}
        "302": {description: The channel's URL lacked its final slash.}
        "401": {$ref: "#/components/responses/noToken"}
        "404": {description: There is no such package or version., content: {text/html: {}}}
        "503": {description: "The tree has expired, does not verify or cannot be read.", content: {text/html: {}}}

  /status:
    get:
      operationId: getStatusPage
      summary: The status page; with a token, it shows the changes within its scope
      security: *readers
      parameters:
        - {name: login, in: query, description: "Makes a browser ask for the token.", schema: {type: string}}
      responses:
        "200": {description: The page., content: {text/html: {}}}
        "401": {$ref: "#/components/responses/noToken"}
        "503": {$ref: "#/components/responses/unavailable"}

  /metrics:
    get:
      operationId: getMetrics
      summary: Prometheus metrics of all channels; only at the service's root
      security: *readers
      responses:
        "200": {description: The metrics., content: {text/plain: {}}}
        "401": {$ref: "#/components/responses/noToken"}
        "404": {$ref: "#/components/responses/notFound"}

  /healthz:
    get:
      operationId: getHealth
      summary: Whether the ledger answers and the heartbeat is fresh; at the root, for every channel
      security: []
      responses:
        "200": {description: They are., content: {text/plain: {}}}
        "503": {$ref: "#/components/responses/unavailable"}

  /readyz:
    get:
      operationId: getReadiness
      summary: Whether this process reaches the ledger, and so can queue changes; at the root, for every channel
      security: []
      responses:
        "200": {description: It does., content: {text/plain: {}}}
        "503": {$ref: "#/components/responses/unavailable"}

components:
  securitySchemes:
    bearer: {type: http, scheme: bearer}
    basic: {type: http, scheme: basic, description: "Any user, with the token as the password. Only for GET, HEAD and PUT."}
    apiKey: {type: apiKey, in: header, name: X-API-Key}

  parameters:
    name: {name: name, in: path, required: true, description: The package., schema: {type: string}}
    file: {name: file, in: path, required: true, description: "NAME-VERSION-BUILD.EXT, where NAME is the package that the archive holds.", schema: {type: string}}
    channel: {name: channel, in: path, required: true, description: "The one at the root is main, unless service.name is set.", schema: {type: string}}
    force: {name: force, in: query, description: "Let the file name get other contents.", schema: {type: boolean}}
    sha256: {name: sha256, in: query, description: *declared, schema: {type: string}}
    stageName: {name: stage, in: path, required: true, schema: {type: string}}
    stage: {name: stage, in: query, description: "Keep the change in this stage until its commit.", schema: {type: string, maxLength: 64}}
    replace: {name: replace, in: query, description: "Let a file name of the package get other contents.", schema: {type: boolean}}
    retryKey:
      name: Idempotency-Key
      in: header
      description: A request that repeats one of the same token with this key returns the same change.
      schema: {type: string, maxLength: 200}

  responses:
    change:
      description: The change.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Change"}
    malformed:
      description: The request is malformed.
      content: &problem
        application/json:
          schema: {$ref: "#/components/schemas/Problem"}
    noToken: {description: "The token is missing, unknown or revoked.", content: *problem}
    outOfScope: {description: "The token's scope does not cover it.", content: *problem}
    notFound: {description: "There is none, within the token's scope.", content: *problem}
    keyReused: {description: "The Idempotency-Key came with another request.", content: *problem}
    refused: {description: "The archive or its attestation is refused, or has another hash than was declared.", content: *problem}
    tooLarge: {description: "The body is over the limit.", content: *problem}
    queueFull: {description: "The queue is full. Retry-After is set if it is being worked off.", content: *problem}
    unavailable: {description: "A passing fault. Try again, with the same Idempotency-Key.", content: *problem}

  schemas:
    Change:
      type: object
      required: [id, state, kind, actor, accepted, parsed, result, indexer_alive]
      properties:
        id: {type: integer, format: int64}
        state: {enum: [staged, queued, signed, published, failed, dropped]}
        kind: {enum: [archive, records, submission, remove, deprecate, undeprecate, update, commit]}
        package: {type: string, description: Absent for a commit.}
        actor: {type: string}
        stage: {type: string}
        accepted: {type: string, format: date-time}
        finished: {type: string, format: date-time}
        parsed: {type: boolean, description: False while the upload waits for a worker.}
        result: {$ref: "#/components/schemas/Result"}
        error: {type: string, description: Why it failed.}
        exit_code: {type: integer, description: "The command line's for that error."}
        indexer_alive: {type: boolean, description: False when the heartbeat is stale.}
    Result:
      type: object
      description: The files that a change touched, once it is signed.
      required: [added, replaced, removed, deprecated, undeprecated, archives, packages, new_packages, files]
      properties:
        added: {type: integer}
        replaced: {type: integer}
        removed: {type: integer}
        deprecated: {type: integer}
        undeprecated: {type: integer}
        archives: {type: integer, description: Copied into the tree.}
        packages: {type: array, items: {type: string}, description: Signed anew.}
        new_packages: {type: integer}
        files: {type: array, items: {type: string}, description: "SUBDIR/FILE of what was removed, deprecated or undeprecated."}
    Retraction:
      type: object
      additionalProperties: false
      required: [selectors]
      properties:
        selectors: {type: array, minItems: 1, maxItems: 10000, items: {$ref: "#/components/schemas/Selector"}}
    Selector:
      type: object
      description: Has a version or a file, or else `all`. Without a subdir it looks in every one.
      additionalProperties: false
      properties:
        subdir: {type: string}
        all: {type: boolean}
        version: {type: string}
        file: {type: string}
    Stage:
      type: object
      required: [name, changes, packages, actors, since]
      properties:
        name: {type: string}
        changes: {type: array, items: {type: integer, format: int64}}
        packages: {type: array, items: {type: string}}
        actors: {type: array, items: {type: string}}
        since: {type: string, format: date-time}
    Caller:
      type: object
      required: [name, scopes, max_upload]
      properties:
        name: {type: string}
        scopes: {type: array, items: {type: string}}
        max_upload: {type: integer, format: int64, description: In bytes.}
    Status:
      type: object
      required: [indexer_alive, queued, staged, packages, next_expiry]
      properties:
        indexer_alive: {type: boolean}
        heartbeat: {type: string, format: date-time}
        queued: {type: integer}
        staged: {type: integer}
        packages: {type: integer}
        next_expiry: {type: string, format: date-time}
    Entry:
      type: object
      required: [id, time, actor, action, detail]
      properties:
        id: {type: integer, format: int64}
        time: {type: string, format: date-time}
        actor: {type: string}
        action: {type: string}
        detail: {type: string}
        part_of: {type: integer, format: int64, description: The first entry of the same command or stage.}
        edits: {type: array, items: {type: object}, description: Only from `tufshard ledger journal --package`.}
    Attestation:
      type: [object, array]
      description: >-
        A Sigstore bundle whose in-toto statement has the archive as its subject, or an array of up to 64,
        in at most 4 MiB. Its signature is not checked.
    Problem:
      type: object
      required: [error]
      properties:
        error: {type: string}

FROM golang:1.26 AS build
WORKDIR /src
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /out/varve ./cmd/varve && mkdir /out/data

FROM scratch
COPY --from=build /out/varve /varve
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
ENV VARVE_DB=/data/store
VOLUME /data
EXPOSE 6379
ENTRYPOINT ["/varve"]
# This needs VARVE_PASSWORD.
CMD ["serve", "--host", "0.0.0.0"]

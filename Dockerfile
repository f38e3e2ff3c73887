FROM python:3.13-slim AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY roshi roshi
RUN python -m venv /opt/roshi && /opt/roshi/bin/pip install --no-cache-dir .

FROM python:3.13-slim
COPY --from=build /opt/roshi /opt/roshi
ENV PATH=/opt/roshi/bin:$PATH
USER 10001:10001
EXPOSE 6302
# As PID 1, roshi would miss a signal that came while Python starts. It unblocks them itself.
ENTRYPOINT ["env", "--block-signal=TERM,HUP", "roshi"]
# To listen beyond loopback, it needs tokens, as in ROSHI_TOKEN_FILE, or ROSHI_NO_AUTH=true.
CMD ["serve", "--host", "0.0.0.0"]

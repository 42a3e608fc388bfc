FROM busybox
COPY app.sh message /
CMD ["sh", "/app.sh"]

import { FileStore } from "@tus/file-store";
import { Server } from "@tus/server";

const { HOST, PORT, FOLDER } = process.env;
new Server({ path: "/api/uploads", datastore: new FileStore({ directory: FOLDER }) }).listen({ host: HOST, port: PORT });
